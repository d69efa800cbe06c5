"""The operator's console: a local web page on top of the public functions. See docs/console.md."""
