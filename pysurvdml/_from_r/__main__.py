"""`python -m pysurvdml._from_r`, as the R package runs it."""

from pysurvdml._from_r.channel import Channel


def main() -> None:
    """Greet R before the slow imports, so that it can refuse another version at once."""
    channel = Channel()
    from pysurvdml._from_r.server import serve

    serve(channel)


if __name__ == "__main__":
    main()
