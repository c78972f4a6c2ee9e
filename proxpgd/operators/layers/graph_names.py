"""Names for objects in a graph of PyTorch, which holds only tensors and plain constants.

A graph may be saved and run in another process. There a name must give the same object, or none.
"""

import base64
import hashlib
import pickle
import uuid
from typing import Any

from proxpgd._version import __version__

_objects: dict[str, Any] = {}


def name_of(thing: Any, *, portable: bool) -> str:
    """Return a new name for an object. A portable one holds the object itself."""
    try:
        stored = pickle.dumps(thing)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if portable:
            raise TypeError(
                "an exported program must hold its operators, losses and options, but one of them "
                f"cannot be pickled ({error}); define its class or function at the top of a module"
            ) from error
        stored = uuid.uuid4().bytes
    # The same script gives the same names again, so that the compiler's cache on disk serves it.
    text = base64.b64encode(stored).decode() if portable else ""
    name = f"{len(_objects)} {hashlib.sha256(stored).hexdigest()} {__version__} {text}"
    _objects[name] = thing
    return name


def named(name: str) -> Any:
    """Return the object that a name stands for, or raise RuntimeError."""
    if name not in _objects:
        _, _, version, text = name.split(" ")
        if not text or version != __version__:
            raise RuntimeError(
                f"this graph was traced in another process, with proxpgd {version}. Only a program "
                f"of torch.export can be moved, and this is proxpgd {__version__}; export it again"
            )
        _objects[name] = pickle.loads(base64.b64decode(text))
    return _objects[name]
