"""The owner of a subject's output: whose it is, what a person decided, and what is current.

These terms recur (docs/reference/folder.md has the user's view):

- A fit's *key* is the start of its files' names, which tells it from the subject's other fits.
- Its *state* is the digest of its _fit.npz, context and summary, from which all else follows.
- A file's *place* is its path from the output's top folder, or its absolute path if it lies
  elsewhere.
- A *decision* is what a person chose, such as a threshold or a lesion. It outlasts every run.
- A subject is *held* while this command has its lock. Only then may it be changed.
- A fit is *withdrawn* if it is on disk but must not be used, as while a run replaces it.

A command may be killed at any moment. So it first withdraws what it will change, then writes, and
only then records the new digests.
"""
