"""The release. The package's metadata, `--version` and saved files all read it here."""

VERSION = "0.1.0"
