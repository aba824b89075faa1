"""Any table as people save it, in text or a workbook. Nothing here knows what the columns mean."""
