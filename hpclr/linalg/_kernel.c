/* A sparse matrix times a row-major block, fused with the updates of one term of a polynomial recurrence.
 *
 *   next = scale * A current + shift * current + carry * next
 *   sum += weight_current * current + weight_next * next
 *
 * `current` holds this rank's rows and then its ghost rows; A's column numbers index it.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define EVERY_VECTOR_WIDTH __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define EVERY_VECTOR_WIDTH
#endif

typedef struct {
    Py_ssize_t rows, width;
    const int64_t *starts;
    const int32_t *columns;
    const double *values, *current;
    double *next, *sum;
    double scale, shift, carry, weight_current, weight_next;
} Term;

#define LANES(n) typedef double lanes##n __attribute__((vector_size(8 * n), aligned(8), may_alias));
LANES(8) LANES(4) LANES(2) LANES(1)

/* `count` vectors of `n` columns of one row, from column `first`: the products stay in registers. */
#define STRIP(n, count)                                                                            \
    for (; first + n * count <= t.width; first += n * count) {                                     \
        lanes##n product[count] = {0};                                                             \
        for (int64_t entry = begin; entry < end; entry++) {                                        \
            const lanes##n *source = (const lanes##n *)(t.current + t.columns[entry] * t.width + first); \
            for (int v = 0; v < count; v++) product[v] += t.values[entry] * source[v];             \
        }                                                                                          \
        for (int v = 0; v < count; v++) {                                                          \
            const Py_ssize_t at = row * t.width + first + v * n;                                   \
            const lanes##n own = *(const lanes##n *)(t.current + at);                              \
            lanes##n *next = (lanes##n *)(t.next + at);                                            \
            lanes##n value = t.scale * product[v] + t.shift * own;                                 \
            if (t.carry != 0) value += t.carry * *next;                                            \
            *next = value;                                                                         \
            if (t.sum) *(lanes##n *)(t.sum + at) += t.weight_current * own + t.weight_next * value; \
        }                                                                                          \
    }

EVERY_VECTOR_WIDTH static void run(const Term *term)
{
    const Term t = *term;
    for (Py_ssize_t row = 0; row < t.rows; row++) {
        const int64_t begin = t.starts[row], end = t.starts[row + 1];
        Py_ssize_t first = 0;
        STRIP(8, 2)
        if (first == t.width) continue;
        STRIP(8, 1) STRIP(4, 1) STRIP(2, 1) STRIP(1, 1)
    }
}

static PyObject *term(PyObject *module, PyObject *arguments)
{
    Py_buffer starts, columns, values, current, next, sum;
    Term t;
    if (!PyArg_ParseTuple(arguments, "y*y*y*ny*w*w*ddddd", &starts, &columns, &values, &t.width, &current, &next,
                          &sum, &t.scale, &t.shift, &t.carry, &t.weight_current, &t.weight_next))
        return NULL;
    t.rows = starts.len / 8 - 1;
    const Py_ssize_t bytes = t.rows * t.width * 8;
    const int fits = current.len >= bytes && next.len >= bytes && (sum.len == 0 || sum.len >= bytes);
    if (fits) {
        t.starts = starts.buf, t.columns = columns.buf, t.values = values.buf;
        t.current = current.buf, t.next = next.buf, t.sum = sum.len ? sum.buf : NULL;
        Py_BEGIN_ALLOW_THREADS
        run(&t);
        Py_END_ALLOW_THREADS
    }
    Py_buffer *held[] = {&starts, &columns, &values, &current, &next, &sum};
    for (int i = 0; i < 6; i++) PyBuffer_Release(held[i]);
    if (!fits) return PyErr_Format(PyExc_ValueError, "a block has fewer rows than the matrix");
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {{"term", term, METH_VARARGS, "One fused term of a recurrence."}, {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, functions};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
