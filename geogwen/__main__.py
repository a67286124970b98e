"""``python -m geogwen``."""

from geogwen.cli import main

raise SystemExit(main())
