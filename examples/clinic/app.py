"""A patient register on FastAPI and AsyncSession. It has no log-in: add one before real use."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import date
from decimal import Decimal
from typing import Annotated, Literal
from uuid import UUID

from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from models import Patient
from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Integer, cast, extract, func, or_, select, tuple_, update
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

from sqla_searchcrypt import EnvironmentProvider, configure, warm_up

engine = create_async_engine(os.environ.get("DATABASE_URL", "sqlite+aiosqlite:///clinic.db"))


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    # Reading the keys now makes a missing one stop the start, and not the first request.
    configure(EnvironmentProvider()())
    warm_up()
    yield
    await engine.dispose()


async def open_session() -> AsyncIterator[AsyncSession]:
    async with AsyncSession(engine, expire_on_commit=False) as session:
        yield session


app = FastAPI(title="Clinic", lifespan=lifespan)
Session = Annotated[AsyncSession, Depends(open_session)]


@app.exception_handler(RequestValidationError)
async def refuse_without_quoting(request: Request, error: RequestValidationError) -> JSONResponse:
    # FastAPI's own answer repeats the input, and logs it if it cannot be encoded.
    return JSONResponse(
        {"detail": [{"loc": e["loc"], "msg": e["msg"]} for e in error.errors()]}, 422
    )


class PatientIn(BaseModel):
    email: str = Field(max_length=254)
    surname: str = Field(max_length=100)
    born: date


class PatientOut(PatientIn):
    model_config = ConfigDict(from_attributes=True)

    id: UUID


class Search(BaseModel):
    """Sent as a body, since a query string would put these values in access logs."""

    model_config = ConfigDict(extra="forbid")

    text: str = Field("", max_length=254, description="Any part of a surname or an email")
    email: str | None = None
    surname: str | None = None
    born_from: date = date.min
    born_to: date = date.max
    sort: Literal["born", "surname"] = "born"
    after: UUID | None = Field(None, description="The `next` of the page before")
    limit: int = Field(20, ge=1, le=100)


class Page(BaseModel):
    patients: list[PatientOut]
    next: UUID | None


class Entry(BaseModel):
    amount: Decimal = Field(max_digits=8, decimal_places=2, description="Negative for a payment")


class Account(BaseModel):
    balance: Decimal


class Decade(BaseModel):
    decade: int
    patients: int
    owed: Decimal


async def existing_patient(id: UUID, session: Session) -> Patient:
    patient = await session.get(Patient, id)
    if patient is None:  # Also for a forged id, which this column never issued.
        raise HTTPException(404, "No such patient")
    return patient


Existing = Annotated[Patient, Depends(existing_patient)]


async def save(patient: Patient, session: AsyncSession) -> PatientOut:
    session.add(patient)
    try:
        await session.commit()
    except IntegrityError:
        raise HTTPException(409, "That email is already registered") from None
    return PatientOut.model_validate(patient)


@app.post("/patients", status_code=201)
async def create(body: PatientIn, session: Session) -> PatientOut:
    return await save(Patient(**body.model_dump()), session)


@app.get("/patients/{id}")
async def read(patient: Existing) -> PatientOut:
    return PatientOut.model_validate(patient)


@app.put("/patients/{id}")
async def replace(patient: Existing, body: PatientIn, session: Session) -> PatientOut:
    for name, value in body:
        setattr(patient, name, value)
    return await save(patient, session)


@app.delete("/patients/{id}", status_code=204)
async def delete(patient: Existing, session: Session) -> None:
    await session.delete(patient)
    await session.commit()


@app.post("/patients/search")
async def search(body: Search, session: Session) -> Page:
    """The patients who match, from the oldest or from A."""
    statement = select(Patient).where(Patient.born.between(body.born_from, body.born_to))
    if body.text:
        # With autoescape, a % or _ that the user types is no wildcard.
        columns = (Patient.surname, Patient.email)
        statement = statement.where(
            or_(*(c.icontains(body.text, autoescape=True) for c in columns))
        )
    if body.email is not None:
        statement = statement.where(Patient.email == body.email)
    if body.surname is not None:
        statement = statement.where(Patient.surname == body.surname)
    key = getattr(Patient, body.sort)
    if body.after is not None:
        # The cursor is an id, so that no name or date travels in it.
        last = await existing_patient(body.after, session)
        statement = statement.where(tuple_(key, Patient.id) > (getattr(last, body.sort), last.id))
    # One row more than the page tells whether another page follows.
    statement = statement.order_by(key, Patient.id).limit(body.limit + 1)
    found = [PatientOut.model_validate(patient) for patient in await session.scalars(statement)]
    page = found[: body.limit]
    return Page(patients=page, next=page[-1].id if len(found) > len(page) else None)


@app.post("/patients/{id}/balance")
async def charge(patient: Existing, body: Entry, session: Session) -> Account:
    """Adds a charge or takes a payment. One statement does it, so no concurrent one is lost."""
    changed = Patient.balance + body.amount
    balance = await session.scalar(
        update(Patient)
        .where(Patient.id == patient.id, changed >= 0)
        .values(balance=changed)
        .returning(Patient.balance)
    )
    if balance is None:
        raise HTTPException(409, "That is more than the patient owes")
    await session.commit()
    return Account(balance=balance)


@app.get("/report")
async def report(session: Session) -> list[Decade]:
    """How many patients were born in each decade, and what they owe."""
    decade = (cast(extract("year", Patient.born), Integer) // 10 * 10).label("decade")
    totals = func.count().label("patients"), func.sum(Patient.balance).label("owed")
    found = await session.execute(select(decade, *totals).group_by(decade).order_by(decade))
    return [Decade(**row) for row in found.mappings()]
