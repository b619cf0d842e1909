"""Turns a workflow of ComfyUI's page into a prompt for its API, checking it against the definitions of its nodes."""

from typing import Any

Json = dict[str, Any]

_BYPASSED = 4
_VALUES: dict[str, tuple[type, ...]] = {"INT": (int,), "FLOAT": (int, float), "STRING": (str,), "BOOLEAN": (bool,)}


def _require(condition: bool, node: Json, what: str) -> None:
    if not condition:
        raise ValueError(f"node {node['id']}, {node['type']}: {what}")


def _values_of(node: Json, inputs: Json) -> Json:
    """The page stores them in the order of the definition, with those of its own controls among them."""
    values, stored = {}, list(node["widgets_values"])
    for name, (kind, *rest) in inputs.items():
        options = rest[0] if rest else {}
        choices = kind if isinstance(kind, list) else options["options"] if kind == "COMBO" else None
        if choices is None and kind not in _VALUES:
            continue
        _require(bool(stored), node, f"no value for {name}")
        value = values[name] = stored.pop(0)
        _require(type(value) in _VALUES[kind] if choices is None else value in choices, node, f"{name} is {value!r}")
        if options.get("control_after_generate"):
            _require(stored.pop(0) in ("fixed", "randomize"), node, f"{name} has no control")
        if options.get("image_upload"):
            _require(stored.pop(0) == "image", node, f"{name} has no button")
    _require(not stored, node, f"{stored} is left over")
    return values


def to_prompt(workflow: Json, definitions: Json) -> Json:
    """`definitions` is as /object_info gives it. Raises ValueError for what does not agree with that."""
    nodes = {node["id"]: node for node in workflow["nodes"]}
    links = {link[0]: link[1:] for link in workflow["links"]}
    prompt = {}
    for node in nodes.values():
        _require(node["type"] in definitions, node, "ComfyUI has no such node")
        definition = definitions[node["type"]]
        required = definition["input"]["required"]
        inputs = required | definition["input"].get("optional", {})
        _require([output["type"] for output in node["outputs"]] == list(definition["output"]), node, "other outputs")
        values = _values_of(node, inputs)
        for slot, given in enumerate(node["inputs"]):
            source, output, *target = links[given["link"]]
            stated = nodes[source]["outputs"][output]
            is_whole = target == [node["id"], slot, stated["type"]] and given["link"] in stated["links"]
            _require(is_whole, node, f"the link to {given['name']} is broken")
            _require(inputs.get(given["name"], [None])[0] == stated["type"], node, f"{given['name']} has another type")
            if nodes[source]["mode"] != _BYPASSED:
                values[given["name"]] = [str(source), output]
        _require(required.keys() <= values.keys(), node, f"it lacks {required.keys() - values.keys()}")
        if node["mode"] != _BYPASSED:
            prompt[str(node["id"])] = {"class_type": node["type"], "inputs": values}
    return prompt


def inputs_of(prompt: Json, node_type: str) -> list[Json]:
    return [node["inputs"] for node in prompt.values() if node["class_type"] == node_type]
