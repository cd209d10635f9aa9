from pathlib import Path

# A release's own suite is run from a copy, by a pytest of its own.
collect_ignore = [folder.name for folder in Path(__file__).parent.iterdir() if folder.is_dir()]
