"""PAM's account and session modules, with the machine's real libpam and a pam.d of the test's own."""

import pytest
from harness.machine import FIRST, SECOND

pytestmark = pytest.mark.root


@pytest.fixture
def with_pam(clusters, work):
    def start(modules, hidden=()):
        (work / "pam.d").mkdir()
        (work / "pam.d/berth").write_text(modules)
        mounts = [f"mount --bind {work}/pam.d /etc/pam.d", *(f"mount --bind /dev/null {path}" for path in hidden)]
        cluster = clusters()
        cluster.prefix = ["unshare", "--mount", "sh", "-ec", "; ".join([*mounts, 'exec "$@"']), "sh"]
        cluster.up(policy__pam_service="berth")
        cluster.prefix = []
        return cluster

    return start


def test_limits_umask_and_variables_reach_the_programs_of_their_user_alone(with_pam, guest, work):
    limits = ("soft nofile 777", "hard nofile 888", "- core 5", "- priority 3")
    (work / "limits").write_text("".join(f"{FIRST.name} {limit}\n" for limit in limits))
    (work / "variables").write_text("SITE DEFAULT=alps\nLANG DEFAULT=none\n")
    cluster = with_pam(f"""
        account required pam_permit.so
        session required pam_limits.so conf={work}/limits
        session required pam_umask.so umask=0027
        session required pam_env.so conffile={work}/variables readenv=0
    """)
    script = "echo $(ulimit -Sn) $(ulimit -Hn) $(ulimit -c) $(nice) $(umask) $SITE $LANG"
    first, second = guest(cluster, FIRST), guest(cluster, SECOND)
    session = first.detached()
    cluster.run("node", "upgrade", "n1")
    assert first.sh(session, script) == "777 888 5 3 0027 alps C.UTF-8"
    assert second.sh(second.detached(), "echo $(ulimit -Sn) $(nice)") == "1024 0"


def test_an_account_that_pam_refuses_gets_no_session_and_hears_why(with_pam, guest, work):
    (work / "nologin").write_text("Maintenance until noon\n")
    cluster = with_pam(f"""
        account requisite pam_nologin.so file={work}/nologin
        account required pam_permit.so
        session required pam_permit.so
    """)
    first = guest(cluster, FIRST)
    refusal = first.refusal("session", "--", "true")
    assert "PAM" in refusal and "Maintenance until noon" in refusal
    (work / "nologin").unlink()
    first.run("session", "--", "true")


def test_without_libpam_a_node_that_wants_it_admits_nobody(with_pam):
    cluster = with_pam("account required pam_permit.so", hidden=["/usr/lib/*/libpam.so.0"])
    assert "install PAM" in cluster.refusal("session", "--", "true")
