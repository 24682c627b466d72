"""`subbeam keys`: CURVE key pairs."""

from pathlib import Path

import click


@click.command("keys")
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--folder", "--dir", "-o", metavar="DIR", default="keys", help="Where to write them. Default: keys.")
def command(names: tuple[str, ...], folder: str) -> None:
    """Make a key pair for each NAME, by default `server` and `client`.

    NAME.key is public: copy it to the other side. NAME.key_secret stays where it is used. A name may have a folder
    before it.
    """
    from subbeam.core.errors import printable
    from subbeam.stream.access import write_keys

    for name in names or ("server", "client"):
        path = Path(name).expanduser()
        if path.is_dir() and (len(path.parts) != 1 or not name.isidentifier()):
            wanted = [(path, "server"), (path, "client")]
        else:
            wanted = [(path.parent if len(path.parts) > 1 else Path(folder).expanduser(), path.name)]
        for place, pair in wanted:
            public, secret = write_keys(place, pair)
            click.echo(printable(f"public: {public}  secret: {secret}"))
    click.echo("Publish with --secret-key and --allow DIR. Connect with --secret-key and --server-key.", err=True)
