"""Other people's files, in and out. docs/import-export.md describes them."""
