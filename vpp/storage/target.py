"""Where InfluxDB is, and how to log in to it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class InfluxTarget:
    """A `database` is written through /write, which every version has; a `bucket` through /api/v2/write."""

    url: str
    database: str | None = None
    bucket: str | None = None
    org: str | None = None
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    ca_pem: str | None = field(default=None, repr=False)  # the authorities to trust, if not the system's

    def __str__(self) -> str:
        return f"{self.url}, database {self.database}" if self.database else f"{self.url}, bucket {self.bucket}"
