"""Plain `ssh NODE` inside a session of several nodes."""

WHERE = "'echo $BERTH_SESSION_ID $BERTH_NODE'"
# An MPI program that needs no compiler: each rank adds its number, plus one.
ALLREDUCE = """
import os
from ctypes import CDLL, RTLD_GLOBAL, byref, c_int
mpi = CDLL("libmpi.so.40", RTLD_GLOBAL)
world, integer, add = (byref(c_int.in_dll(mpi, f"ompi_mpi_{name}")) for name in ("comm_world", "int", "op_sum"))
rank, total = c_int(), c_int()
mpi.MPI_Init(None, None)
mpi.MPI_Comm_rank(world, byref(rank))
mpi.MPI_Allreduce(byref(c_int(rank.value + 1)), byref(total), 1, integer, add, world)
print(f"{rank.value} {os.environ['BERTH_NODE']} {total.value}")
mpi.MPI_Finalize()
"""


def test_each_session_reaches_its_own_sandboxes(either):
    either.up("-N2")
    for session in (either.detached("-N2"), either.detached("-N2")):
        assert either.sh(session, f"ssh -x -o BatchMode=yes -l me n2 {WHERE}") == f"{session} n2"
    assert either.sh(2, f'ssh me@n2 ssh n1 "{WHERE}"'.replace("$", "\\$")) == "2 n1"
    code, _, stderr = either.attempt("launch", 2, "--", "berth", "ssh-proxy", "1.n2")
    assert code == 255 and b"only that session" in stderr


def test_scp_and_rsync_go_the_same_way(clusters):
    cluster = clusters().up("-N2")
    session = cluster.detached("-N2")
    there = cluster.sh(session, "echo $BERTH_SCRATCH", "--node=n2")
    cluster.sh(session, f"echo hello >file; scp file n2:{there}/a; rsync file n2:{there}/b")
    assert cluster.sh(session, "cd $BERTH_SCRATCH; cat a b", "--node=n2") == "hello\nhello"


def test_other_hosts_are_left_to_the_stock_ssh(clusters):
    cluster = clusters().up("-N3")
    session = cluster.detached("-N2")
    for arguments in ("n3", "-l n2 elsewhere", "elsewhere n2", "n2.example.org"):
        cluster.sh(session, f"cmp <(ssh -TG {arguments}) <(/usr/bin/ssh -TG {arguments})")
    assert cluster.sh(cluster.detached(), "command -v ssh") == "/usr/bin/ssh"


def test_mpirun_runs_a_rank_on_each_node(either, work):
    (work / "allreduce.py").write_text(ALLREDUCE)
    session = either.up("-N2").detached("-N2", "--network=private")
    # Both nodes are this machine, and Open MPI must not take them to share memory.
    options = "--allow-run-as-root --bind-to none --mca pml ob1 --mca btl tcp,self"
    output = either.sh(session, f"mpirun {options} --host $BERTH_NODELIST python3 allreduce.py")
    assert sorted(output.splitlines()) == ["0 n1 3", "1 n2 3"]
