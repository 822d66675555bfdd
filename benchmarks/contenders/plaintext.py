"""No encryption, with the same two indexes."""

from sqlalchemy import BigInteger, Column, String


def columns(unique, rows):
    return Column(String, index=True, unique=unique), Column(BigInteger, index=True)
