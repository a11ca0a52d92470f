"""A short run of `tools/soak bank`: ordinary code stays exact through each kind of fault."""

from harness import Cluster
from soaking.bank import FAULTS, Bank, inject, running_provider


def test_the_bank_stays_exact_and_its_check_can_fail(sandbox):
    cluster = Cluster(sandbox, flags=["--member-timeout", "1s"]).start()
    with running_provider() as provider:
        bank = Bank(cluster, provider, seed=1)
        for fault in dict.fromkeys(FAULTS):
            inject(bank, fault)
        assert bank.errors() == []
        assert len(bank.receipts()) > 50

        bank.ask("Account", "account-0", "deposit", "1")
        bank.ask("Ledger", "main", "book", "0 account-1 account-2 1")
        provider.charge("another-key", min(bank.receipts()))
        assert bank.errors() == ["the accounts", "the ledger", "the ledger's count", "the charges"]
