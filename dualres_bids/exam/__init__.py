"""Manage a subject's output: whose data it holds, what a person decided, and what is current.

A *run* is one BOLD series, and a *command* is one invocation of the program. These terms also recur
(docs/reference/folder.md has the user's view):

- A fit's *key* is the start of its files' names, which tells it from the subject's other fits.
- A fit's *state* is the digest of its _fit.npz, context and summary. All its other files follow
  from those three.
- A file's *place* is its path from the output's top folder, or its absolute path if it lies
  elsewhere. The records store paths in this form, which `manifest.place_of` gives.
- A *decision* is what a person chose, such as a threshold or a lesion. It is saved, and later
  commands apply it again.
- A subject is *held* while this command has its lock. Only then may it be changed.
- A fit is *withdrawn* if it is on disk but must not be used, as while a command replaces it.

A command may be killed at any moment. So it first withdraws what it will change, then writes, and
only then records the new digests.
"""
