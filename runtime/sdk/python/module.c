/* The module `_keel`: a binding or a test kit, as an object of CPython's stable ABI. _keel.pyi has
 * its signatures. Nothing here blocks, so it keeps the interpreter's lock, and that makes one
 * thread at a time use a binding. */
#include "runtime/sdk/python/encode.h"

#include <pthread.h>

#include "runtime/sdk/kit/kit.h"

/* The objects of so few methods are gone before the garbage collector looks at them, which saves a
 * busy host a sixth of its time. The next poll gives the rest. */
enum { EVENTS_PER_POLL = 64 };

struct connection {
    PyObject base;
    struct binding *binding; /* One of these two, until it is closed. */
    struct kit *kit;
    unsigned forks; /* As many as when it was opened. */
    bool polling;   /* Making objects can run finalizers, which can call anything. */
};

static PyObject *refused; /* The class `Refused`. */
static unsigned forks;    /* That lie between the module's first process and this one. */

static void count_fork(void)
{
    forks++;
}

static PyObject *refuse(const char *code, const char *message)
{
    /* A message may have been cut in the middle of a letter. */
    PyObject *text = PyUnicode_DecodeUTF8(message, (Py_ssize_t)strlen(message), "replace");
    PyObject *arguments = Py_BuildValue("sN", code, text);
    if (arguments)
        PyErr_SetObject(refused, arguments);
    Py_XDECREF(arguments);
    return NULL;
}

static bool is_usable(const struct connection *self)
{
    if (self->forks != forks)
        refuse("ESHUTDOWN", "this connection belongs to the parent process; connect after forking");
    else if (!self->binding && !self->kit)
        refuse("ESHUTDOWN", "this connection is closed");
    else if (self->polling)
        refuse("EBUSY", "a finalizer cannot use a connection");
    else
        return true;
    return false;
}

/* ---- Texts ---- */

/* The bytes last as long as the object. */
static bool take_text(PyObject *object, struct bytes *text)
{
    Py_ssize_t size = 0;
    const char *data = NULL;
    if (PyUnicode_Check(object))
        data = PyUnicode_AsUTF8AndSize(object, &size);
    else if (object != Py_None)
        PyErr_Format(PyExc_TypeError, "a name, id or key must be a str, not %.80R", object);
    *text = bytes_of(data, (size_t)size);
    return data || object == Py_None;
}

static bool take_json(PyObject *object, struct bytes *json)
{
    if (!PyBytes_Check(object))
        return take_text(object, json);
    *json = bytes_of(PyBytes_AsString(object), (size_t)PyBytes_Size(object));
    return true;
}

static PyObject *text_or_none(struct bytes text)
{
    return text.size ? PyUnicode_DecodeUTF8((const char *)text.data, (Py_ssize_t)text.size, NULL)
                     : Py_NewRef(Py_None);
}

/* ---- Opening and closing ---- */

static PyObject *connection_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    PyObject *json;
    int kit;
    struct bytes options;
    if (!PyArg_ParseTuple(arguments, "Sp", &json, &kit) || !take_json(json, &options))
        return NULL;
    struct connection *self = (struct connection *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->forks = forks;
    struct error error;
    const int status =
        kit ? kit_open(options, &self->kit, &error) : binding_open(options, &self->binding, &error);
    if (status == 0)
        return &self->base;
    Py_DECREF(&self->base);
    return refuse(binding_code_name(status), error.message);
}

/* A forked child has no keeper thread, and shares the parent's sockets and epoll set. Closing those
 * would break the parent's connection, so the child only forgets them. */
static void release(struct connection *self)
{
    if (self->binding && self->forks == forks)
        binding_close(self->binding);
    if (self->kit)
        kit_close(self->kit);
    self->binding = NULL;
    self->kit = NULL;
}

static PyObject *connection_close(PyObject *object, PyObject *unused)
{
    struct connection *self = (struct connection *)object;
    if (self->polling && !is_usable(self))
        return NULL;
    release(self);
    return Py_NewRef(Py_None);
}

static void connection_free(PyObject *object)
{
    PyTypeObject *type = Py_TYPE(object);
    release((struct connection *)object);
    PyObject_Free(object);
    Py_DECREF((PyObject *)type);
}

/* ---- Commands and events ---- */

static bool take_command(PyObject *const *fields, Py_ssize_t count, struct binding_command *command)
{
    if (count != 9) {
        PyErr_SetString(PyExc_TypeError, "submit() takes 9 arguments");
        return false;
    }
    command->operation = (enum binding_operation)PyLong_AsLong(fields[0]);
    command->ticket = PyLong_AsUnsignedLong(fields[1]);
    command->invocation = PyLong_AsUnsignedLong(fields[2]);
    return !PyErr_Occurred() && take_text(fields[3], &command->type) &&
           take_text(fields[4], &command->id) && take_text(fields[5], &command->name) &&
           take_text(fields[6], &command->key) && take_json(fields[7], &command->value) &&
           take_json(fields[8], &command->options);
}

static PyObject *connection_submit(PyObject *object, PyObject *const *fields, Py_ssize_t count)
{
    struct connection *self = (struct connection *)object;
    struct binding_command command;
    if (!take_command(fields, count, &command) || !is_usable(self))
        return NULL;
    struct bytes value = {0};
    struct error error;
    const int status = self->kit ? kit_submit(self->kit, &command, &value, &error)
                                 : binding_submit(self->binding, &command, &value, &error);
    if (status < 0)
        return refuse(binding_code_name(status), error.message);
    return status == BINDING_PENDING ? Py_NewRef(Py_False) : text_or_none(value);
}

static PyObject *tuple_of(const struct binding_event *event)
{
    const unsigned long long number = event->number, instance = event->instance;
    PyObject *value = text_or_none(event->value);
    if (event->kind < BINDING_INVOKE || event->kind > BINDING_DEACTIVATE)
        return Py_BuildValue("iKN", event->kind, event->kind == BINDING_DROP ? instance : number,
                             value);
    return Py_BuildValue("iKNKIINN", event->kind, number, value, instance, event->type,
                         event->method, text_or_none(event->id), text_or_none(event->keywords));
}

static PyObject *take_events(struct connection *self)
{
    PyObject *events = PyList_New(0);
    struct binding_event event;
    while (events && PyList_Size(events) < EVENTS_PER_POLL &&
           (self->kit ? kit_next(self->kit, &event) : binding_next(self->binding, &event))) {
        PyObject *tuple = tuple_of(&event);
        if (!tuple || PyList_Append(events, tuple) < 0)
            Py_CLEAR(events);
        Py_XDECREF(tuple);
    }
    return events;
}

static PyObject *connection_poll(PyObject *object, PyObject *flag)
{
    struct connection *self = (struct connection *)object;
    if (!is_usable(self))
        return NULL;
    const bool woken = flag == Py_True;
    if (!(self->kit ? kit_poll(self->kit, woken) : binding_poll(self->binding, woken)))
        return Py_NewRef(Py_None);
    self->polling = true;
    PyObject *events = take_events(self);
    self->polling = false;
    return events;
}

static PyObject *connection_descriptor(PyObject *object, PyObject *unused)
{
    const struct connection *self = (struct connection *)object;
    if (!is_usable(self))
        return NULL;
    return PyLong_FromLong(self->binding ? binding_descriptor(self->binding) : -1);
}

static PyObject *connection_timeout_ms(PyObject *object, PyObject *unused)
{
    const struct connection *self = (struct connection *)object;
    if (!is_usable(self))
        return NULL;
    return PyLong_FromLong(self->kit ? kit_timeout_ms(self->kit) : -1);
}

/* ---- The module ---- */

static PyMethodDef connection_methods[] = {
    {"submit", (PyCFunction)(void (*)(void))connection_submit, METH_FASTCALL, NULL},
    {"poll", connection_poll, METH_O, NULL},
    {"descriptor", connection_descriptor, METH_NOARGS, NULL},
    {"timeout_ms", connection_timeout_ms, METH_NOARGS, NULL},
    {"close", connection_close, METH_NOARGS, NULL},
    {0},
};

static PyType_Slot connection_slots[] = {
    {Py_tp_new, (void *)connection_new},
    {Py_tp_dealloc, (void *)connection_free},
    {Py_tp_methods, connection_methods},
    {0},
};

static PyType_Spec connection_spec = {.name = "_keel.Connection",
                                      .basicsize = sizeof(struct connection),
                                      .flags = Py_TPFLAGS_DEFAULT,
                                      .slots = connection_slots};

static PyMethodDef functions[] = {{"encode", python_encode, METH_O, NULL}, {0}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_keel", .m_size = -1,
                                 .m_methods = functions};

/* NOLINTNEXTLINE(readability-identifier-naming): Python looks for this name. */
PyMODINIT_FUNC PyInit__keel(void);

PyMODINIT_FUNC PyInit__keel(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (!module)
        return NULL;
    CHECK(pthread_atfork(NULL, NULL, count_fork) == 0);
    PyObject *connection = PyType_FromSpec(&connection_spec);
    refused = PyErr_NewException("_keel.Refused", NULL, NULL);
    if (PyModule_AddObjectRef(module, "Connection", connection) < 0 ||
        PyModule_AddObjectRef(module, "Refused", refused) < 0 ||
        PyModule_AddStringConstant(module, "VERSION", KEEL_VERSION) < 0)
        Py_CLEAR(module);
    Py_XDECREF(connection);
    return module;
}
