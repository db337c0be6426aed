"""Being a good guest: signals, forks, thread settings and memory."""

import os
import signal
import subprocess
import sys
import sysconfig
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import nearpoint as nr
from calls import assert_same

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and interval timers")


def run(code, **environment):
    inherited = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    script = "import numpy as np, nearpoint as nr\n" + textwrap.dedent(code)
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=inherited | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def long_batch(rng):
    A, b = rng.standard_normal((300, 300)), rng.standard_normal(300)
    return lambda: nr.nnls(A, np.broadcast_to(b, (300_000, 300)), method="active-set")


def long_items(rng):
    A, B = rng.standard_normal((1500, 1500)), rng.standard_normal((2, 1500))
    return lambda: nr.nnls(A, B, method="orthogonal")


def long_products(rng):
    A = scipy.sparse.diags_array(np.linspace(0, 1, 500_000) ** 4)
    return lambda: nr.minimize_on_sphere(A, np.zeros(500_000), method="lanczos", tol=1e-15)


def long_contact_search(rng):
    needles = nr.Ellipsoid.from_axes(rng.random((200_000, 2)), [9, 0], [[0.6, -0.8], [0.8, 0.6]])
    return lambda: nr.close_pairs(needles)


def long_cycles(rng):
    return lambda: nr.dykstra([1, 3], [nr.Ball([0, 0], 1), nr.Ball([2, 0], 1)], max_iter=10**15)


def long_descent(rng):
    A = scipy.sparse.diags_array(np.geomspace(1, 1e-6, 500_000))
    return lambda: nr.least_squares(A, np.ones(500_000), nr.Box(0, np.inf))


def long_interior_point(rng):
    line = scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(39, 40))
    eye, kron = scipy.sparse.eye_array(40), scipy.sparse.kron
    steps = [
        kron(kron(a, b), c) for a, b, c in [(line, eye, eye), (eye, line, eye), (eye, eye, line)]
    ]
    lipschitz = nr.Polyhedron(scipy.sparse.vstack(steps), -0.1, 0.1)
    points = rng.standard_normal((50, 40**3))
    return lambda: lipschitz.project(points)


def long_dual_active_set(rng):
    A, C = rng.standard_normal((1600, 1500)), rng.standard_normal((3000, 1500))
    polyhedron, B = nr.Polyhedron(C, -np.inf, 1), 1e3 * rng.standard_normal((50, 1600))
    return lambda: nr.bvls(A, B, subject_to=polyhedron)


LONG_CALLS = [call for name, call in list(globals().items()) if name.startswith("long_")]


@posix
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("prepare", LONG_CALLS)
def test_a_signal_stops_a_call_that_would_take_minutes(rng, prepare, threads):
    class Alarm(KeyboardInterrupt):
        pass

    def handler(*_):
        raise Alarm

    call, before = prepare(rng), signal.signal(signal.SIGALRM, handler)
    nr.set_num_threads(threads)
    try:
        with pytest.raises(Alarm):
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert nr.nnls(np.eye(2), np.ones((5000, 2))).converged.all()


@posix
def test_a_child_forked_after_a_parallel_call_works():
    code = """
        import os
        nr.set_num_threads(3)
        A, B = np.eye(8), np.ones((50_000, 8))
        nr.nnls(A, B)
        if (child := os.fork()) == 0:
            os._exit(0 if (nr.nnls(A, B).x == 1).all() else 1)
        print(os.waitpid(child, 0)[1])
    """
    assert run(code) == "0"


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free threading")
def test_importing_leaves_the_gil_off():
    assert run("import sys; print(sys._is_gil_enabled())") == "False"


def test_threads_share_objects_that_prepare_themselves_on_first_use(rng):
    A, C, X = rng.random((30, 20)), rng.standard_normal((9, 30)), rng.standard_normal((40, 30))
    centers, factors = rng.standard_normal((2, 40, 3)), rng.standard_normal((40, 3, 3))

    def calls():
        solver, polyhedron = nr.NNLS(A), nr.Polyhedron(C, -1, 1)
        merged = nr.Intersection(nr.Simplex(), nr.Monotone())
        shapes = nr.Ellipsoid.from_factor(centers[0], factors)
        return [
            lambda k: solver.solve(X, ridge=k % 2).x,
            lambda k: polyhedron.project(X, weights=1 + k * X[0] ** 2),
            lambda k: merged.project(X[:, k:]),
            lambda k: nr.distance(shapes, centers[1] * k).x * shapes.semi_axes,
        ]

    barrier = threading.Barrier(4)

    def together(call, k):
        barrier.wait()
        return call(k)

    expected = [[call(k) for k in range(4)] for call in calls()]
    with ThreadPoolExecutor(4) as executor:
        for _ in range(20):
            for call, alone in zip(calls(), expected, strict=True):
                np.testing.assert_array_equal(
                    np.hstack(list(executor.map(together, [call] * 4, range(4)))), np.hstack(alone)
                )


@pytest.mark.parametrize(
    ("environment", "threads"),
    [
        ({"NEARPOINT_NUM_THREADS": "3", "OMP_NUM_THREADS": "5"}, "3"),
        ({"NEARPOINT_NUM_THREADS": "none", "OMP_NUM_THREADS": "5,2"}, "5"),
    ],
)
def test_the_environment_sets_the_thread_count(environment, threads):
    assert run("print(nr.get_num_threads())", **environment) == threads


@pytest.mark.parametrize(
    ("threads", "error"), [(0, ValueError), (10**30, ValueError), (1.5, TypeError)]
)
def test_bad_thread_counts(threads, error):
    with pytest.raises(error, match="threads"):
        nr.set_num_threads(threads)


def test_one_large_problem_is_the_same_on_any_number_of_threads(rng):
    A, b = rng.standard_normal((900, 700)), rng.standard_normal(900)
    nr.set_num_threads(1)
    alone = nr.nnls(A, b)
    nr.set_num_threads(3)
    assert_same(alone, nr.nnls(A, b))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("dtype", ["float64", "float32", "uint8"])
def test_a_batch_is_not_copied(dtype):
    code = f"""
        peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
        A, image = np.random.default_rng(0).random((200, 2)), np.ones((50_000, 200), "{dtype}")
        before = peak()
        nr.nnls(A, image)
        print(peak() - before)
    """
    assert int(run(code)) < 15_000, "kB, where a float64 copy takes 80,000"


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_large_sparse_matrix_needs_a_few_times_its_size():
    code = """
        import scipy.sparse
        kilobytes = lambda key: int(open("/proc/self/status").read().split(key)[1].split()[0])
        rng, m, n = np.random.default_rng(0), 1_000_000, 200_000
        parts = rng.standard_normal(5 * m), rng.integers(0, n, 5 * m, "i4")
        parts += (np.arange(0, 5 * m + 1, 5, "i4"),)
        A, b = scipy.sparse.csr_array(parts, (m, n)), rng.standard_normal(m)
        before = kilobytes("VmRSS:")
        assert nr.nnls(A, b).converged
        print((kilobytes("VmHWM:") - before) * 1024 / sum(part.nbytes for part in parts))
    """
    assert float(run(code)) < 4


def test_threadpoolctl_limits_the_pool():
    code = """
        import scipy.optimize, threadpoolctl
        nr.set_num_threads(3)
        with threadpoolctl.threadpool_limits(1):
            inside = nr.get_num_threads()
        with threadpoolctl.threadpool_limits(1, user_api="blas"):
            beside = nr.get_num_threads()
        ours = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "nearpoint"]
        print(inside, beside, [pool["num_threads"] for pool in ours])
    """
    assert run(code) == "1 3 [3]"


def test_the_environment_caps_the_instruction_set():
    code = "print(nr.instruction_set(), nr.Simplex().project(np.eye(9) * 3)[8, 8])"
    widest = run(code, NEARPOINT_SIMD="")
    assert run(code, NEARPOINT_SIMD="scalar") == "scalar 1.0"
    assert run(code, NEARPOINT_SIMD="AVX2") == widest.replace("avx512", "avx2")
