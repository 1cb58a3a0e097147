"""What the names of folders and files say: a label, or that somebody put them aside."""

import re
from pathlib import Path

#: Words for a copy.
_COPY = r"(old|bak|bkp|backups?|cop(y|ies|ie|ia)|kopie)\d*"
#: Words for a copy, or for what was thrown out.
_DISCARDED = rf"{_COPY}|archived?|trash|unused|excluded?|discard(ed)?|rejected|bad|obsolete"
#: Spellings of "do not use" and "not used".
_NOT_TO_USE = r"(do)?n(o)?t[\W_]?used?"
#: Words for what was thrown out, or went wrong.
_MARKED_BAD = rf"{_DISCARDED}|fail(ed)?|aborted|superseded|previous|ignored?|{_NOT_TO_USE}"
#: What a backup adds to its original's name, as in "func_old", "Copy of func" or "func (2)".
_BACKUP_MARK = rf"(?i)[\W_]+({_DISCARDED})[\W_\d]*$|^(copy of|{_DISCARDED})[\W_]+| \(\d+\)$"
#: A label may be any word, and a contrast's may be several, as in old_vs_new.
_LABELS = r"contrast-.*?(?=_[a-z]+-|$)|(?<![A-Za-z])[a-z]+-[A-Za-z0-9+]+"
#: The folders in which BIDS keeps a session's files.
DATATYPES = {
    *("anat", "beh", "dwi", "eeg", "emg", "fmap", "func", "ieeg"),
    *("meg", "micr", "motion", "mrs", "nirs", "perf", "pet"),
}


def _has_word(name: str, words: str) -> bool:
    """Whether one of ``words`` stands in a name, outside its labels."""
    return bool(re.search(rf"(?i)(?<![a-z0-9])({words})(?![a-z0-9])", re.sub(_LABELS, "", name)))


def is_copy(name: str) -> bool:
    """Whether a file is named as a copy is.

    >>> is_copy("sub-01_bold (1).nii"), is_copy("sub-01_bold(2).nii"), is_copy("task-f(1)_bold.nii")
    (True, True, False)
    """
    return _has_word(name, _COPY) or bool(re.search(r" \(\d+\)|\(\d+\)(\.|$)", name))


def is_marked_bad(name: str) -> bool:
    """Whether a name has a word such as bad or failed. That may also be a condition's."""
    return _has_word(name, _MARKED_BAD)


def is_backup(folder: Path) -> bool:
    """Whether a folder's name is a word for what was discarded, or adds one to another's name."""
    if re.fullmatch(rf"(?i)[\W_]*({_DISCARDED})[\W_\d]*", folder.name):
        return True
    original = re.sub(_BACKUP_MARK, "", folder.name)
    is_known = original in DATATYPES or re.fullmatch(r"(sub|ses)-[A-Za-z0-9+]+", original)
    return original != folder.name and bool(is_known or (folder.parent / original).exists())


def labels_of_folders(path: Path, root: Path) -> dict[str, str]:
    """The subject, session and node that the folders above a file name. The outermost counts.

    A label is whole, so that sub-pat_01 and sub-pat_02 stay two people. It loses only the mark of a
    backup, as in sub-01_old, and an ending, as in sub-01.results. sub-01_ses-1 names a session too.
    """
    labels: dict[str, str] = {}
    folder = root
    for name in path.relative_to(root).parts[:-1]:
        folder /= name
        original = re.sub(_BACKUP_MARK, "", name) if is_backup(folder) else name
        if match := re.fullmatch(r"(sub|ses|node)-(.+?)(?:_ses-(.+?))?(\.[a-z]+)?", original):
            labels.setdefault(match[1], match[2])
            if match[3]:
                labels.setdefault("ses", match[3])
    return labels


def numbered_label(name: str, key: str) -> str | None:
    """A label in a file's name, with any numbers that an underscore parts from it.

    >>> numbered_label("sub-pat_01_T1w.nii", "sub"), numbered_label("sub-01_2mm_T1w.nii", "sub")
    ('pat_01', '01')
    """
    match = re.search(rf"(?:^|_){key}-([A-Za-z0-9]+(_\d+)*)(?![A-Za-z0-9])", name)
    return match[1] if match else None
