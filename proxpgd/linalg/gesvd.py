"""LAPACK's SVD by QR iteration, called so that it releases the GIL.

NumPy does not offer this routine, and SciPy's wrapper holds the GIL, which stops every thread and
Ctrl-C for as long as it runs. SciPy also publishes its address, and `ctypes` releases the GIL.
"""

import ctypes
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import cython_lapack

from proxpgd._arrays import Array

# Under this many entries, the call is over before anyone could wait for it.
_SMALL = 10_000
_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def gesvd(A: Array) -> tuple[Array, Array, Array]:
    """Return the thin U, the singular values and Vᴴ of a matrix in double precision."""
    is_complex = A.dtype.kind == "c"
    capsule = cython_lapack.__pyx_capi__["zgesvd" if is_complex else "dgesvd"]
    signature = _name(capsule)
    # A build of SciPy with wider integers has another signature.
    if A.size < _SMALL or not signature.startswith(b"void (char *, char *, int *, int *,"):
        U, values, Vh = linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
        return U, values, Vh
    A = np.array(np.asarray_chkfinite(A), complex if is_complex else float, order="F")
    (m, n), k = A.shape, min(A.shape)
    U, values, Vh = np.empty((m, k), A.dtype, "F"), np.empty(k), np.empty((k, n), A.dtype, "F")
    thin, failed, real_work = np.array(b"S"), np.zeros(1, np.intc), [np.empty(5 * k)] * is_complex

    def call(work: Array, size: int) -> None:
        given: list[Any] = [thin, thin, m, n, A, m, values, U, m, Vh, k, work, size]
        arrays = [np.array(one, np.intc) if isinstance(one, int) else one for one in given]
        arrays += [*real_work, failed]
        routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))
        routine(_address(capsule, signature))(*(array.ctypes.data for array in arrays))

    call(wanted := np.empty(1, A.dtype), -1)  # This only asks how much work space is best.
    call(np.empty(size := int(wanted[0].real), A.dtype), size)
    if failed[0]:
        raise np.linalg.LinAlgError("SVD did not converge")
    return U, values, Vh
