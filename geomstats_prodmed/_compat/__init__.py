"""What earlier releases stored, and where their names were. No other module imports this one."""

from geomstats_prodmed._compat import aliases, migrations


def install() -> None:
    """Register the migrations and the old names."""
    migrations.install()
    aliases.install()
