from priceflow_bench.cli import main

raise SystemExit(main())
