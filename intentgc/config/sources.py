"""Where the user's data is, and what its columns mean."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from intentgc.config.base import Section

Kind = Literal["text", "label", "labels", "hierarchy", "number"]
Side = Literal["user", "item"]


class Source(Section):
    path: str | None = Field(None, description="File, folder, glob or URI, relative to the config file.")
    table: str | None = Field(None, description="Catalog table, in place of `path`.")
    format: Literal["csv", "jsonl", "parquet", "delta"] | None = Field(
        None, description="Format of `path`; detected when left out."
    )
    where: str | None = Field(None, description="SQL over the source's own columns: which rows count.")

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.path and self.table:
            raise ValueError("give either path or table, not both")
        return self


class Attribute(Section):
    kind: Kind = Field(description="How the values are read; `name: kind` is short for this.")

    @model_validator(mode="before")
    @classmethod
    def _from_kind(cls, value: Any) -> Any:
        return {"kind": value} if isinstance(value, str) else value


class Interactions(Source):
    user: str = Field(description="Column of user ids.")
    item: str = Field(description="Column of item ids.")
    time: str = Field(description="Column of event times.")


class Nodes(Source):
    id: str = Field(description="Column of ids.")
    attributes: dict[str, Attribute] = Field({}, description="Columns to use, each with its kind.")


class Items(Nodes):
    category: str | None = Field(
        None, description="Attribute that negatives are drawn within; by default the first hierarchy."
    )


class Link(Source):
    user: str | None = Field(None, description="Column of user ids, for a link that starts at users.")
    item: str | None = Field(None, description="Column of item ids, for a link that starts at items.")
    value: str = Field(description="Column of the linked objects.")
    kind: Literal["text", "label", "labels"] = Field("label", description="How the values are read.")
    time: str | None = Field(None, description="Column of link times; without one, links are timeless.")

    @model_validator(mode="after")
    def _one_side(self) -> Self:
        if (self.user is None) == (self.item is None):
            raise ValueError("give either user or item")
        return self

    @property
    def side(self) -> Side:
        return "user" if self.user else "item"


class Sources(Section):
    """The part of the config that says what is read."""

    interactions: Interactions
    items: Items | None = None
    users: Nodes | None = None
    links: dict[str, Link] = Field({}, description="Edges to other objects, by name.")
    timezone: str = Field("UTC", description="Zone of times that name none, and of the run date.")
    window: int | None = Field(None, ge=1, description="Days before the run date to learn from; all if unset.")

    def attributes(self, side: Side) -> dict[str, Kind]:
        """The kind of each attribute of one side, links aside."""
        nodes = self.users if side == "user" else self.items
        return {name: attribute.kind for name, attribute in nodes.attributes.items()} if nodes else {}

    def fields(self, side: Side) -> dict[str, Kind]:
        """The kind of each attribute and link of one side."""
        links: dict[str, Kind] = {name: link.kind for name, link in self.links.items() if link.side == side}
        return links | self.attributes(side)

    @property
    def category(self) -> str | None:
        """The item attribute that negatives are drawn within."""
        if self.items and self.items.category:
            return self.items.category
        return next((name for name, kind in self.attributes("item").items() if kind == "hierarchy"), None)

    @model_validator(mode="after")
    def _names_are_usable(self) -> Self:
        for name in (*self.fields("user"), *self.fields("item")):
            if name in ("user", "item"):
                raise ValueError(f'an attribute or link cannot be named "{name}"')
        for name, link in self.links.items():
            if name in self.attributes(link.side):
                raise ValueError(f'"{name}" names both a link and a {link.side} attribute')
        if self.category and self.attributes("item").get(self.category) not in ("label", "hierarchy"):
            raise ValueError(f'items.category must name a label or hierarchy attribute, not "{self.category}"')
        return self
