"""The file format. docs/saving.md describes it; every released version must stay readable."""
