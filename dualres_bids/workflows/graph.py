"""The stages as connected Nipype nodes."""

import re
from collections.abc import Iterable, Sequence
from pkgutil import resolve_name

from nipype import Merge, Node, Workflow

from ..stages import Stage, Values, result_in

#: A node and one of its outputs, as Nipype's ``connect`` takes them.
Output = tuple[Node, object]


def node_name(text: str) -> str:
    """``text`` with each character that Nipype forbids in a name replaced by its code."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda match: f"_{ord(match[0]):x}", text)


def same(*fields: str) -> list[tuple[str, str]]:
    """Connections between fields of the same name."""
    return [(field, field) for field in fields]


def merged(
    workflow: Workflow, name: str, sources: Sequence[Output], first: Sequence[object] = ()
) -> Node:
    """A node whose ``out`` lists the values ``first``, and then these outputs."""
    # The node is never cached: Nipype hashes the files' content and not their paths, so a cached
    # result could hold the paths from an earlier command.
    merge = Node(Merge(len(sources) + 1), name=name, run_without_submitting=True, overwrite=True)
    merge.inputs.in1 = list(first)
    for k, (node, field) in enumerate(sources, start=2):
        workflow.connect(node, field, merge, f"in{k}")
    return merge


def add_stages(workflow: Workflow, stages: Iterable[Stage], values: Values) -> dict[str, Output]:
    """Add a node for each stage, with its share of ``values``. Return each result's source."""
    output_of: dict[str, Output] = {}
    given = {name: value for name, value in values.items() if value is not None}
    for stage in stages:
        interface = resolve_name(f"dualres_bids.interfaces.{stage.interface}")()
        fields = interface.inputs.copyable_trait_names()
        interface.inputs.trait_set(**{name: given[name] for name in fields if name in given})
        if "method" in fields:
            # Only the first node with a ``method`` input is given it, and later nodes take the
            # method from earlier results. So an option of the paper's model that is set on any of
            # them still selects that model.
            given.pop("method", None)
        node = Node(interface, name=stage.name)
        # Keep the outputs that nothing reads, such as the node's warnings.
        node.config = {"execution": {"remove_unnecessary_outputs": "false"}}
        workflow.add_nodes([node])
        for field, result in stage.reads(output_of).items():
            workflow.connect(*output_of[result], node, field)
        outputs = interface.output_spec().copyable_trait_names()
        output_of |= {result_in(field): (node, field) for field in outputs}
    return output_of
