/* Python's values as JSON. The standard encoder is not strict enough: it turns a key that is a
 * number into text, and so a value would not come back as it was stored. */
#ifndef KEEL_RUNTIME_SDK_PYTHON_ENCODE_H
#define KEEL_RUNTIME_SDK_PYTHON_ENCODE_H

#include <Python.h>

/* `_keel.encode(value)`, which returns bytes, or raises TypeError or ValueError. */
PyObject *python_encode(PyObject *module, PyObject *value);

#endif
