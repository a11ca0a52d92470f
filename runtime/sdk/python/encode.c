/* A subclass of dict can run Python code during a walk, and that can change any container. So the
 * walk owns a reference to each container that it is in, and to nothing else. */
#include "runtime/sdk/python/encode.h"

#include <math.h>

#include "runtime/sidecar/format/json.h"

enum {
    DEPTH_MAX = 500, /* Python's decoder must read it back within the default recursion limit. */

    /* The most that a cluster can be set to take. It stops a value that repeats its parts. */
    MEBIBYTES_MAX = 64,
};

static bool put_value(struct buffer *out, PyObject *value, int depth);

static bool refuse_type(const char *format, PyObject *value)
{
    PyObject *name = PyObject_GetAttrString((PyObject *)Py_TYPE(value), "__name__");
    if (name)
        PyErr_Format(PyExc_TypeError, format, name);
    Py_XDECREF(name);
    return false;
}

static bool has_room(const struct buffer *out, size_t more)
{
    if (out->size + more <= MEBIBYTES_MAX * MIB)
        return true;
    PyErr_Format(PyExc_ValueError,
                 "the value is over the limit of %d MiB as JSON; send it in parts", MEBIBYTES_MAX);
    return false;
}

static bool put_string(struct buffer *out, PyObject *value)
{
    Py_ssize_t size;
    const char *text = PyUnicode_AsUTF8AndSize(value, &size);
    if (!text || !has_room(out, (size_t)size))
        return false;
    json_put_string(out, bytes_of(text, (size_t)size));
    return true;
}

static bool put_integer(struct buffer *out, PyObject *value)
{
    int overflow;
    const long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
    if (!overflow) {
        if (number < 0)
            put_u8(out, '-');
        put_decimal(out, number < 0 ? 0 - (uint64_t)number : (uint64_t)number);
        return true;
    }
    PyObject *digits = PyNumber_ToBase(value, 10);
    const char *text = digits ? PyUnicode_AsUTF8AndSize(digits, NULL) : NULL;
    put_text(out, text);
    Py_XDECREF(digits);
    return text != NULL;
}

static bool put_float(struct buffer *out, double number)
{
    if (!isfinite(number)) {
        PyErr_Format(PyExc_ValueError, "JSON cannot hold %s", isnan(number) ? "NaN" : "infinity");
        return false;
    }
    char *text = PyOS_double_to_string(number, 'r', 0, Py_DTSF_ADD_DOT_0, NULL);
    if (!text)
        return false;
    put_text(out, text);
    PyMem_Free(text);
    return true;
}

static bool put_array(struct buffer *out, PyObject *value, int depth)
{
    const bool list = PyList_Check(value);
    const Py_ssize_t count = list ? PyList_Size(value) : PyTuple_Size(value);
    put_u8(out, '[');
    for (Py_ssize_t i = 0; i < count; i++) {
        if (i)
            put_u8(out, ',');
        PyObject *item = list ? PyList_GetItem(value, i) : PyTuple_GetItem(value, i);
        if (!item || !put_value(out, item, depth))
            return false;
    }
    put_u8(out, ']');
    return true;
}

static bool put_object(struct buffer *out, PyObject *value, int depth)
{
    PyObject *key, *member;
    put_u8(out, '{');
    for (Py_ssize_t at = 0; PyDict_Next(value, &at, &key, &member);) {
        if (!PyUnicode_Check(key))
            return refuse_type("JSON cannot hold a key of type %S; convert it to str", key);
        json_put_separator(out);
        if (!put_string(out, key))
            return false;
        put_u8(out, ':');
        if (!put_value(out, member, depth))
            return false;
    }
    put_u8(out, '}');
    return true;
}

/* A subclass, such as OrderedDict, may keep an order that PyDict_Next() does not know. */
static PyObject *plain_dict_of(PyObject *value)
{
    if (PyDict_CheckExact(value))
        return Py_NewRef(value);
    PyObject *plain = PyDict_New();
    if (plain && PyDict_Update(plain, value) < 0)
        Py_CLEAR(plain);
    return plain;
}

static bool put_container(struct buffer *out, PyObject *value, int depth)
{
    Py_INCREF(value);
    bool done;
    if (PyDict_Check(value)) {
        PyObject *plain = plain_dict_of(value);
        done = plain && put_object(out, plain, depth);
        Py_XDECREF(plain);
    } else {
        done = put_array(out, value, depth);
    }
    Py_DECREF(value);
    return done;
}

static bool put_value(struct buffer *out, PyObject *value, int depth)
{
    if (!has_room(out, 0))
        return false;
    if (depth > DEPTH_MAX) {
        PyErr_Format(PyExc_ValueError, "the value contains itself, or is nested over %d deep",
                     DEPTH_MAX);
        return false;
    }
    if (value == Py_None || PyBool_Check(value)) {
        put_text(out, value == Py_None ? "null" : value == Py_True ? "true" : "false");
        return true;
    }
    if (PyUnicode_Check(value))
        return put_string(out, value);
    if (PyLong_Check(value))
        return put_integer(out, value);
    if (PyList_Check(value) || PyTuple_Check(value) || PyDict_Check(value))
        return put_container(out, value, depth + 1);
    if (PyFloat_Check(value))
        return put_float(out, PyFloat_AsDouble(value));
    return refuse_type("JSON cannot hold a value of type %S; convert it to a dict, list, str, int, "
                       "float, bool or None",
                       value);
}

PyObject *python_encode(PyObject *module, PyObject *value)
{
    struct buffer out = {0};
    PyObject *json = put_value(&out, value, 0)
                         ? PyBytes_FromStringAndSize((const char *)out.data, (Py_ssize_t)out.size)
                         : NULL;
    buffer_free(&out);
    return json;
}
