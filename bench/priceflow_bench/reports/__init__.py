"""Tables, figures and a web page, made from the CSVs alone."""
