"""An open dispatch service for a virtual power plant of home batteries.

The command line, the configuration, the MQTT protocol and the stored data are the public interface. These modules are
not: see docs/architecture.md.
"""
