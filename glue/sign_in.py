"""Operators' passwords and sign-in links, for the console and the command line."""

import functools
import secrets
import unicodedata

import argon2

from waypost.errors import WaypostError

SHORTEST, LONGEST = 12, 1024

_HASHER = argon2.PasswordHasher()


def link_to(base_url: str, secret: str) -> str:
    return f"{base_url.rstrip('/')}/console/enter?token={secret}"


def hash_password(password: str) -> str:
    if not SHORTEST <= len(password) <= LONGEST:
        raise WaypostError(
            f"a password has {SHORTEST} to {LONGEST:,} characters",
            "A few unrelated words make a good one.",
        )
    return _HASHER.hash(_as_typed_anywhere(password))


def matches(password: str, stored_hash: str | None) -> bool:
    """Takes as long without a hash as with one, so that time does not tell who has an account."""
    try:
        return _HASHER.verify(stored_hash or _decoy(), _as_typed_anywhere(password))
    except argon2.exceptions.VerificationError:
        return False


def _as_typed_anywhere(password: str) -> str:
    """Keyboards differ in how they encode an accented letter."""
    return unicodedata.normalize("NFKC", password)


@functools.cache
def _decoy() -> str:
    return _HASHER.hash(secrets.token_hex())
