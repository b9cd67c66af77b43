"""The OpenAPI document, and a page for it that needs no network."""

from dataclasses import dataclass
from typing import Any

import jinja2
from litestar import Litestar, Request
from litestar.openapi import OpenAPIConfig, spec
from litestar.openapi.plugins import JsonRenderPlugin, OpenAPIRenderPlugin
from litestar.routes import HTTPRoute

from waypost.postgres.schema import VERSION

_PROBLEM = spec.Schema(
    type=spec.OpenAPIType.OBJECT,
    required=["error", "message", "hint"],
    properties={
        name: spec.Schema(type=spec.OpenAPIType.STRING, description=description)
        for name, description in (
            ("error", "A stable word, such as not_found."),
            ("message", "The cause."),
            ("hint", "The remedy."),
        )
    },
)


class _Page(OpenAPIRenderPlugin):
    def render(self, request: Request[Any, Any, Any], openapi_schema: dict[str, Any]) -> bytes:
        pages = jinja2.Environment(loader=jinja2.PackageLoader("waypost.api"), autoescape=True)
        return pages.get_template("openapi.html").render(api=openapi_schema).encode()


def config() -> OpenAPIConfig:
    return OpenAPIConfig(
        title="Waypost",
        version=VERSION,
        path="/docs",
        use_handler_docstrings=True,
        render_plugins=[_Page(path="/"), JsonRenderPlugin()],
        components=spec.Components(
            security_schemes={
                "token": spec.SecurityScheme(type="http", scheme="bearer"),
                "password": spec.SecurityScheme(
                    "http", "The token as the password, with any user name.", scheme="basic"
                ),
                "push": spec.SecurityScheme(
                    "apiKey", name="X-Customer-Token", security_scheme_in="header"
                ),
            }
        ),
    )


def describe_access_and_errors(app: Litestar) -> None:
    """Add each route's scope and the one error format, which no handler's signature shows."""
    document = app.openapi_schema
    document.components.schemas["Problem"] = _PROBLEM
    # Generators name a class by its title, which two modules may share; the key is unique.
    for key, schema in document.components.schemas.items():
        schema.title = key
    problem = spec.OpenAPIMediaType(schema=spec.Reference("#/components/schemas/Problem"))
    for route in app.routes:
        item = (document.paths or {}).get(route.path_format)
        if not isinstance(route, HTTPRoute) or item is None:
            continue
        for method, (handler, _) in route.route_handler_map.items():
            if operation := getattr(item, method.lower(), None):
                operation.responses.pop("400", None)
                for statuses, meaning in (("4XX", "Refused."), ("503", "Try again shortly.")):
                    operation.responses.setdefault(
                        statuses,
                        spec.OpenAPIResponse(meaning, content={"application/json": problem}),
                    )
                if scope := handler.opt.get("scope") or handler.opt.get("checks_scope"):
                    operation.security = [{"token": [scope]}]
                    if scope == "ingest":
                        operation.security.append({"password": []})
                elif scheme := handler.opt.get("security"):
                    operation.security = [{scheme: []}]


def raw_body(description: str, *media_types: str) -> type[spec.Operation]:
    """An `operation_class` for a route that hands its body to the database unparsed."""
    media = spec.OpenAPIMediaType(schema=spec.Schema(description=description))
    content = dict.fromkeys(media_types or ["application/json"], media)

    @dataclass
    class WithBody(spec.Operation):
        def __post_init__(self) -> None:
            self.request_body = spec.RequestBody(content, description, required=True)

    return WithBody
