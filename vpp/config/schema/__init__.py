"""The keys of the configuration. docs/configuration.md describes each."""
