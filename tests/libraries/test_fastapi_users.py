"""fastapi-users registers and logs in, over HTTP, with an encrypted email."""

import asyncio

import httpx
import pytest
from fastapi import Depends, FastAPI
from fastapi_users import BaseUserManager, FastAPIUsers, UUIDIDMixin, schemas
from fastapi_users.authentication import AuthenticationBackend, BearerTransport, JWTStrategy
from sqlalchemy import String, text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, mapped_column

from sqla_searchcrypt import BlindIndex, EncryptedString, ExternalUUID, Scan, transforms
from tests.support import databases

try:
    from fastapi_users_db_sqlalchemy import SQLAlchemyBaseUserTableUUID, SQLAlchemyUserDatabase
except ImportError:
    SQLAlchemyUserDatabase = None

DRIVERS = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+asyncpg"}
EMAILS = {
    "plain": lambda: mapped_column(String(320), unique=True),
    "casefold": lambda: mapped_column(
        EncryptedString(320), BlindIndex(unique=True, transform=transforms.casefold)
    ),
    "scan": lambda: mapped_column(EncryptedString(320), BlindIndex(unique=True), Scan()),
}


class Manager(UUIDIDMixin, BaseUserManager):
    pass


def declare(kind):
    class Base(DeclarativeBase):
        pass

    class User(SQLAlchemyBaseUserTableUUID, Base):
        email = EMAILS[kind]()
        if kind != "plain":
            id = mapped_column(ExternalUUID(), primary_key=True)
            hashed_password = mapped_column(EncryptedString(1024), nullable=False)

    return User


def application(engine, User):
    async def manager():
        async with AsyncSession(engine, expire_on_commit=False) as session:
            yield Manager(SQLAlchemyUserDatabase(session, User))

    backend = AuthenticationBackend(
        "jwt", BearerTransport("login"), lambda: JWTStrategy("for tests" * 4, 60)
    )
    users, app = FastAPIUsers(manager, [backend]), FastAPI()
    app.include_router(users.get_auth_router(backend))
    app.include_router(users.get_register_router(schemas.BaseUser, schemas.BaseUserCreate))

    @app.get("/me")
    def me(user=Depends(users.current_user())):  # noqa: B008
        return {"id": str(user.id), "email": user.email}

    return app


async def register_and_log_in(client):
    account = {"email": "Ada@example.com", "password": "analytical"}
    created = (await client.post("/register", json=account)).json()
    again = await client.post("/register", json=account | {"email": "ada@example.com"})
    assert again.json() == {"detail": "REGISTER_USER_ALREADY_EXISTS"}

    async def log_in(username, password):
        return await client.post("/login", data={"username": username, "password": password})

    assert (await log_in("ada@example.com", "wrong")).status_code == 400
    assert (await log_in("bob@example.com", "analytical")).status_code == 400
    token = (await log_in("ADA@example.com", "analytical")).json()["access_token"]
    me = await client.get("/me", headers={"Authorization": f"Bearer {token}"})
    assert me.json() == {"id": created["id"], "email": "Ada@example.com"}


@pytest.mark.parametrize("kind", EMAILS)
@pytest.mark.parametrize("name", DRIVERS)
def test_a_user_logs_in(name, kind, tmp_path):
    if SQLAlchemyUserDatabase is None:
        databases.missing("fastapi-users-db-sqlalchemy is not installed; tests/run installs it")

    async def run(url):
        engine, User = create_async_engine(url.set(drivername=DRIVERS[name])), declare(kind)
        try:
            async with engine.begin() as connection:
                await connection.run_sync(User.metadata.create_all)
            transport = httpx.ASGITransport(application(engine, User))
            async with httpx.AsyncClient(transport=transport, base_url="http://test") as client:
                await register_and_log_in(client)
            async with engine.connect() as connection:
                return repr((await connection.execute(text('SELECT * FROM "user"'))).all())
        finally:
            await engine.dispose()

    with databases.scratch(name, tmp_path) as url:
        assert ("Ada@" in asyncio.run(run(url))) is (kind == "plain")
