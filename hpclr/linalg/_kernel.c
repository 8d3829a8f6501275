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
#define HAS_EIGHT_LANES __builtin_cpu_supports("avx512f")
#else
#define EVERY_VECTOR_WIDTH
#define HAS_EIGHT_LANES 0
#endif

#define ROWS_AT_A_TIME 128

typedef struct {
    Py_ssize_t width;
    const int64_t *starts;
    const int32_t *columns;
    const double *values, *current;
    double *next, *sum;
    double scale, shift, carry, weight_current, weight_next;
} Term;

#define LANES(n) typedef double lanes##n __attribute__((vector_size(8 * n), aligned(8), may_alias));
LANES(8) LANES(4) LANES(2)
typedef double lanes1; /* a vector of one would live in memory */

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

EVERY_VECTOR_WIDTH static void run_rows(const Term *term, Py_ssize_t first_row, Py_ssize_t last_row)
{
    const Term t = *term;
    const int has_eight_lanes = HAS_EIGHT_LANES; /* vectors wider than the registers go through memory */
    for (Py_ssize_t row = first_row; row < last_row; row++) {
        const int64_t begin = t.starts[row], end = t.starts[row + 1];
        Py_ssize_t first = 0;
        if (has_eight_lanes) {
            STRIP(8, 2) STRIP(8, 1)
        } else {
            STRIP(4, 4) STRIP(4, 2)
        }
        if (first == t.width) continue;
        STRIP(4, 1) STRIP(2, 1) STRIP(1, 1)
    }
}

/* Term s covers the rows from first + s * reach to last - s * reach, and follows term s - 1 at that distance, while
 * its rows are still in the cache. The two blocks swap roles from term to term. */
static void run_wavefront(Term t, double *blocks[2], double *sum, const double (*recipes)[5], Py_ssize_t count,
                          Py_ssize_t first, Py_ssize_t last, Py_ssize_t reach)
{
    for (Py_ssize_t front = first; front < last; front += ROWS_AT_A_TIME)
        for (Py_ssize_t s = 0; s < count; s++) {
            const double *recipe = recipes[s];
            t.current = blocks[s % 2], t.next = blocks[1 - s % 2];
            t.scale = recipe[0], t.shift = recipe[1], t.carry = recipe[2];
            t.weight_current = recipe[3], t.weight_next = recipe[4];
            t.sum = recipe[3] != 0 || recipe[4] != 0 ? sum : NULL;
            run_rows(&t, Py_MAX(front - s * reach, first + s * reach), Py_MIN(front + ROWS_AT_A_TIME, last) - s * reach);
        }
}

static PyObject *terms(PyObject *module, PyObject *arguments)
{
    Py_buffer starts, columns, values, current, next, sum, recipes;
    Py_ssize_t first, last, reach;
    Term t;
    if (!PyArg_ParseTuple(arguments, "y*y*y*ny*w*w*y*nnn", &starts, &columns, &values, &t.width, &current, &next, &sum,
                          &recipes, &first, &last, &reach))
        return NULL;
    const Py_ssize_t rows = starts.len / 8 - 1, bytes = rows * t.width * 8, count = recipes.len / 40;
    const int fits = 0 <= first && last <= rows && reach >= 0 && current.len >= bytes && next.len >= bytes &&
                     (sum.len == 0 || sum.len >= bytes) && (count < 2 || !current.readonly);
    if (fits) {
        double *blocks[2] = {current.buf, next.buf};
        t.starts = starts.buf, t.columns = columns.buf, t.values = values.buf;
        Py_BEGIN_ALLOW_THREADS
        run_wavefront(t, blocks, sum.len ? sum.buf : NULL, recipes.buf, count, first, last, reach);
        Py_END_ALLOW_THREADS
    }
    Py_buffer *held[] = {&starts, &columns, &values, &current, &next, &sum, &recipes};
    for (int i = 0; i < 7; i++) PyBuffer_Release(held[i]);
    if (!fits) return PyErr_Format(PyExc_ValueError, "the blocks or the range of rows do not fit the matrix");
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {{"terms", terms, METH_VARARGS, "Fused terms of a recurrence."}, {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, functions};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
