"""Who may connect: this host only, the holders of listed CURVE keys, or, when told so, anyone."""

import ipaddress
import os
import re
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from subbeam.core.errors import InputError

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"
_MOST_KEY_FILE_BYTES = 1 << 16


@dataclass(frozen=True, kw_only=True)
class Access:
    """Paths of key files. The keys themselves are read only to be handed to a socket."""

    secret_key: str | None = None  # our own
    allow: str | None = None  # a folder of the public keys that may connect to us, or one such file
    server_key: str | None = None  # the public key of the publisher that we connect to
    open: bool = False  # whether to bind beyond this host without keys


def is_local(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() in ("localhost", "lo", "lo0")


def check_host(host: str, is_open: bool) -> None:
    """Refuses to serve a page beyond this host unless the user said so."""
    if not is_local(host) and not is_open:
        raise InputError(f"Anyone who can reach {host!r} could read this. Use 127.0.0.1, or add --open to allow it.")


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("This build of ZeroMQ has no CURVE security. Install pyzmq from its wheel.")


def write_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Makes a key pair in ZeroMQ's certificate format, and returns the public and the secret file."""
    _require_curve()
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise InputError(f"{name!r} cannot name a key. Use letters, digits, dots and dashes; --folder says where.")
    public_path, secret_path = folder / f"{name}{PUBLIC_SUFFIX}", folder / f"{name}{SECRET_SUFFIX}"
    if public_path.exists() or secret_path.exists():
        raise InputError(f"{folder} already has a key named {name!r}. Choose another name, or delete that key first.")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\n    version = "1"\ncurve\n    public-key = "{public}"\n'
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Created with its final mode, so that there is no moment at which others could open it.
        with os.fdopen(os.open(secret_path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(f'{text}    secret-key = "{secret}"\n')
        public_path.write_text(text)
    except OSError as error:
        raise InputError(f"Cannot write keys in {folder}: {error.strerror}. Choose another --folder.") from None
    return public_path, secret_path


def _read_key(path: Path, kind: str) -> bytes:
    try:
        with path.open("rb") as file:
            text, facts = file.read(_MOST_KEY_FILE_BYTES), os.fstat(file.fileno())
    except OSError as error:
        raise InputError(f"Cannot read the key {path}: {error.strerror}. `subbeam keys` makes keys.") from None
    found = re.search(rb'^\s*%s-key\s*=\s*"(.{40})"' % kind.encode(), text, re.MULTILINE)
    if not found or not set(found[1]) <= set(z85.Z85CHARS):
        suffix = SECRET_SUFFIX if kind == "secret" else PUBLIC_SUFFIX
        raise InputError(f"{path} holds no {kind} key. Give a {suffix} file from `subbeam keys`.")
    # Kubernetes and systemd hand a secret over as root's file, which the service reads through its group.
    if kind == "secret" and os.name == "posix" and facts.st_mode & (0o077 if facts.st_uid == os.getuid() else 0o007):
        raise InputError(f"Other users can open the secret key {path}. Run: chmod 600 {path}")
    return found[1]


def _use_own_key(socket: zmq.Socket, access: Access, flag: str) -> None:
    _require_curve()
    if access.secret_key is None:
        raise InputError(f"{flag} needs --secret-key, this program's own secret key. `subbeam keys` makes one.")
    socket.curve_secretkey = _read_key(Path(access.secret_key), "secret")
    socket.curve_publickey = _read_key(Path(access.secret_key), "public")


def secure_client(socket: zmq.Socket, access: Access) -> None:
    if access.secret_key is not None and access.allow is None and access.server_key is None:
        raise InputError(
            "--secret-key alone protects nothing. Add --server-key, the publisher's public key, to connect; "
            "or --allow, the folder of the clients' public keys, to publish."
        )
    if access.server_key is not None:
        _use_own_key(socket, access, "--server-key")
        socket.curve_serverkey = _read_key(Path(access.server_key), "public")


class Gatekeeper:
    """Makes a socket a CURVE server, and admits the listed keys. It needs a context of its own."""

    def __init__(self, socket: zmq.Socket, access: Access) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        listed = Path(access.allow or "")
        paths = sorted(listed.glob(f"*{PUBLIC_SUFFIX}")) if listed.is_dir() else [listed]
        self._allowed = {_read_key(path, "public") for path in paths}
        if not self._allowed:
            raise InputError(
                f"{listed} holds no {PUBLIC_SUFFIX} file, so nobody could connect. Copy the clients' there."
            )
        _use_own_key(socket, access, "--allow")
        # Our own key is admitted too, so that a health check beside the stage needs no other.
        self._allowed.add(_read_key(Path(access.secret_key or ""), "public"))
        socket.curve_server = True
        self.refused = 0
        self._authenticator = ThreadAuthenticator(socket.context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", self)

    def callback(self, domain: str, key: bytes) -> bool:
        self.refused += key not in self._allowed
        return key in self._allowed

    def close(self) -> None:
        self._authenticator.stop()
