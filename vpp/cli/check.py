"""`vpp check`"""

from vpp_drivers.cli.arguments import Config


def check(config: Config) -> None:
    """Validate a configuration and its files, and say what was understood."""
    from vpp.config.describe import describe
    from vpp.config.loading import load_settings

    rows = describe(load_settings(config))
    print(f"{config} is valid.\n")
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        print(f"{label:<{width}}  {text}")
