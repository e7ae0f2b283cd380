"""XMLBIF, versions 0.2 and 0.3."""

from ..._model.model import Model
from ..text.source import Source
from ..text.xml import Element
from .bayes import NetworkBuilder, row_error


def read_xmlbif(source: Source, root: Element) -> Model:
    networks = [element for element in (root, *root.children) if element.tag == "NETWORK"]
    if len(networks) != 1:
        raise source.error(root.at, f"XMLBIF needs one <NETWORK>, and this has {len(networks)}")
    builder = NetworkBuilder(source)
    for element in networks[0].find("VARIABLE"):
        name, kind = element.only("NAME", source), element.attributes.get("TYPE", "nature")
        if kind.lower() in ("decision", "utility"):
            raise source.error(element.at, f"{name!r} is a {kind} node, not a chance node")
        builder.declare(element.at, name, element.texts("OUTCOME", "VALUE"))
    newer = root.attributes.get("VERSION", "").strip() == "0.3"
    for element in networks[0].find("DEFINITION", "PROBABILITY"):
        child, parents = element.only("FOR", source), element.texts("GIVEN")
        logs = builder.table(element.at, child, parents, element.only("TABLE", source).split())
        if element.tag == "PROBABILITY":
            # Version 0.2 has the child slowest, but writers mix its tag with the newer order.
            orders = [logs.reshape(logs.shape[::-1]).T, logs][:: -1 if newer else 1]
            logs = min(orders, key=lambda table: row_error(table).max() > 0.01)
        builder.add(element.at, child, parents, logs)
    return builder.build()
