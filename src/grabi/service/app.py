"""The routes. They answer on the event loop, as a list is quicker than a switch of threads."""

import re
from importlib.metadata import version
from typing import Annotated, Any
from urllib.parse import parse_qsl

import pyarrow as pa
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Gauge,
    ProcessCollector,
    generate_latest,
)
from pydantic import BaseModel, ConfigDict, Field, StrictInt, ValidationError
from pydantic_core import to_json

from grabi.base.errors import GrabiError, require
from grabi.base.notices import quietly
from grabi.data.directory import UNKNOWN
from grabi.data.ids import text_of
from grabi.service.guard import Guard
from grabi.service.releases import Release, Releases

MOST_K, MOST_IDS, MOST_ID_LENGTH = 1000, 10_000, 4096

Text = Annotated[str, Field(min_length=1, max_length=MOST_ID_LENGTH)]
Id = Annotated[StrictInt, Field(ge=-(2**63), lt=2**64)] | Text
Ids = Annotated[list[Id], Field(max_length=MOST_IDS)]
K = Annotated[int, Field(ge=1, le=MOST_K)]
_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")


class UserQuery(BaseModel):
    user: Text
    k: K = 10


class ItemQuery(BaseModel):
    item: Text
    k: K = 10


class Question(BaseModel):
    """Give a `user`, a `history` of items with the oldest first, or a `user` and items to `add`."""

    model_config = ConfigDict(extra="forbid")

    user: Id | None = None
    history: Ids | None = None
    add: Ids | None = None
    deny: Ids | None = None
    k: Annotated[StrictInt, Field(ge=1, le=MOST_K)] = 10


class Item(BaseModel):
    item: int | str
    score: float
    title: str | None = None


class Answer(BaseModel):
    items: list[Item]
    model: str


class Problem(BaseModel):
    detail: str


def app_for(releases: Releases, token: str | None) -> FastAPI:
    problems: dict[Any, Any] = {code: {"model": Problem} for code in (400, 401, 404, 413, 422)}
    app = FastAPI(
        title="grabi", version=version("grabi"), docs_url=None, redoc_url=None, responses=problems
    )
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    failures = Gauge("grabi_load_failures", "Files that could not be loaded.", registry=registry)
    failures.set_function(lambda: releases.failures)
    served = Gauge("grabi_model", "The model that is served.", ["name"], registry=registry)
    app.add_middleware(Guard, token=token, registry=registry)

    @app.get("/recommend", response_model=Answer, openapi_extra=_parameters(UserQuery))
    async def recommend(request: Request) -> Response:
        """The best items for a user. An unknown user gets the most popular ones."""
        release, query = releases.current, UserQuery.model_validate(_query_of(request))
        user = (
            int(query.user) if _WHOLE_NUMBER.fullmatch(query.user) else query.user
        )  # found sooner
        with quietly():
            table = release.model.recommend(user, query.k, rules=release.rules)
        return _answer(release, table, "item")

    @app.post("/recommend", response_model=Answer)
    async def recommend_for(question: Question) -> Response:
        """The best items for a user, a visitor or a cart."""
        require(question.user is not None or question.history is not None, "Give user or history.")
        release, user = releases.current, None if question.user is None else str(question.user)
        given = {name: getattr(question, name) for name in ("history", "add", "deny")}
        lists = {name: [*map(str, ids)] for name, ids in given.items() if ids is not None}
        with quietly():
            table = release.model.recommend(user, question.k, rules=release.rules, **lists)  # type: ignore[arg-type]
        return _answer(release, table, "item")

    @app.get("/similar", response_model=Answer, openapi_extra=_parameters(ItemQuery))
    async def similar(request: Request) -> Response:
        """The items that are most like an item."""
        release, query = releases.current, ItemQuery.model_validate(_query_of(request))
        if release.model._trained.items.directory.find(text_of(query.item))[0] == UNKNOWN:
            raise HTTPException(404, "The model does not know this item.")
        return _answer(
            release, release.model.similar(query.item, query.k, rules=release.rules), "similar"
        )

    @app.get("/health")
    async def health() -> dict[str, str]:
        return {"status": "ok", "model": releases.current.name}

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """Counts and timings, for Prometheus."""
        served.clear()
        served.labels(releases.current.name).set(1)
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(GrabiError)
    async def refuse(_: Request, error: GrabiError) -> Response:
        return JSONResponse({"detail": str(error)}, 400)

    @app.exception_handler(ValidationError)
    @app.exception_handler(RequestValidationError)
    async def refuse_invalid(
        _: Request, error: RequestValidationError | ValidationError
    ) -> Response:
        """Name the first fault. FastAPI would echo the input, which may not be valid in JSON."""
        fault = error.errors()[0]
        place = ascii(".".join(map(str, fault["loc"][:3])))[1:-1]
        return JSONResponse({"detail": f"{place:.200}: {fault['msg']}."}, 422)

    return app


def _query_of(request: Request) -> dict[str, str]:
    """Read a query here, since FastAPI takes half as long over that as the model over a list."""
    return dict(parse_qsl(request.scope["query_string"].decode(errors="replace"), True))


def _parameters(query: type[BaseModel]) -> dict[str, Any]:
    """Describe a query for OpenAPI."""
    schema = query.model_json_schema()
    return {
        "parameters": [
            {"name": name, "in": "query", "required": name in schema["required"], "schema": own}
            for name, own in schema["properties"].items()
        ]
    }


def _answer(release: Release, table: pa.Table, column: str) -> Response:
    table = release.titles.joined(table)
    pairs = zip(table[column].to_pylist(), table["score"].to_pylist(), strict=True)
    items = [{"item": item, "score": score} for item, score in pairs]
    if release.titles.is_given:
        for item, title in zip(items, table["title"].to_pylist(), strict=True):
            item["title"] = title
    return Response(to_json({"items": items, "model": release.name}), media_type="application/json")
