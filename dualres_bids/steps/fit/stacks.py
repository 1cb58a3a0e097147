"""Group the runs of a fit into stacks: repeats on one grid, which are averaged into one image."""

from ...geometry.grids import Array, same_grid, voxel_edges
from ...geometry.placement import Rigid
from ...geometry.register_alike import register
from ...geometry.rigid import displacement
from ...images.apply_transforms import ReadRun
from ...images.nifti import read_image
from ...model.checks.pairs import motion_from_maps
from ...notices import Notice

#: The runs of each image of a fit, those of the fine image first.
Stacks = list[list[ReadRun]]


def _is_repeat(run: ReadRun, other: ReadRun) -> bool:
    if run.source.group is None or run.source.group != other.source.group:
        return False
    volume = run.volume
    return same_grid(volume.mask.shape, volume.affine, other.volume.mask.shape, other.volume.affine)


def stacks_of(runs: list[ReadRun]) -> Stacks:
    """Stack the runs that have one group and one grid. Any other run is a stack by itself."""
    stacks: Stacks = []
    for run in runs:
        for stack in stacks:
            if _is_repeat(run, stack[0]):
                stack.append(run)
                break
        else:
            stacks.append([run])
    return stacks


def runs_in(stacks: Stacks) -> list[ReadRun]:
    """All runs, stack by stack."""
    return [run for stack in stacks for run in stack]


def _head_motion(run: ReadRun, target: ReadRun, xform: str, notices: list[Notice]) -> Array:
    """The matrix (4, 4) that lays a run on another, by their reference images or else their maps.

    Any warning is added to ``notices``.
    """
    if run.source.reference and target.source.reference:
        fixed = read_image(str(target.source.reference), xform, True).volume
        moving = read_image(str(run.source.reference), xform, True).volume
        return register(fixed.moved(target.placement.matrix), moving.moved(run.placement.matrix))
    return motion_from_maps(target.volume, run.volume, run.image.path.name, notices)


def aligned(stacks: Stacks, xform: str, notices: list[Notice]) -> Stacks:
    """The stacks, each registered to the first run. Any warnings are added to ``notices``.

    A repeat that moved by half a fine voxel becomes a stack by itself.
    """
    first = stacks[0][0]
    tolerance = voxel_edges(first.volume.affine).mean() / 2
    still = []
    moved = []
    for leader, *repeats in stacks:
        still.append([leader])
        for run in repeats:
            if displacement(run.volume, _head_motion(run, leader, xform, [])) < tolerance:
                still[-1].append(run)
            else:
                moved.append([run])
    result = [still[0]]
    for stack in still[1:] + moved:
        motion = _head_motion(stack[0], first, xform, notices)
        transform = Rigid(motion, f"{stack[0].image.path.name} aligned to {first.image.path.name}")
        result.append([run.moved(run.placement.then(transform)) for run in stack])
    return result
