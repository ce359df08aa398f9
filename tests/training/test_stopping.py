import pytest

from intentgc.config.settings import Train
from intentgc.training.checkpoint import Progress
from intentgc.training.stopping import StoppingRules, cut_epoch


@pytest.mark.parametrize(
    ("epoch", "best", "tried", "final"),
    [(25, 1, 2, 1), (25, 1, 1, 6), (25, 2, 3, 6), (25, 9, 12, 9), (25, 0, 0, 6), (100, 2, 3, 5), (900, 2, 3, 3.5)],
)
def test_the_last_phase_follows_the_best_epoch_of_the_first(epoch, best, tried, final):
    rules = StoppingRules(Train(final_epochs=None), epoch, whole_pass=epoch)

    assert rules.final_epochs(Progress(best_step=best * epoch, curve=[{}] * tried)) == final


@pytest.mark.parametrize(
    ("epoch", "whole_pass", "gained_at", "wait"),
    [(200, 200, 200, 400), (25, 500, 25, 100), (25, 75, 25, 75), (200, 200, 1800, 600)],
    ids=["patience", "short epochs", "few examples", "a long rise"],
)
def test_the_first_phase_waits_so_long_for_a_gain(epoch, whole_pass, gained_at, wait):
    rules = StoppingRules(Train(patience=2), epoch, whole_pass)

    def has_stalled(step):
        return rules.has_stalled(Progress(gained_at=gained_at, curve=[{"step": step}]))

    assert not has_stalled(gained_at + wait - 1)
    assert has_stalled(gained_at + wait)


@pytest.mark.parametrize(
    ("examples", "final_epochs", "epoch"),
    [
        (1_500_000, None, 1_500_000),
        (3_000_000, None, 2_000_000),
        (9_000_000, None, 3_000_000),
        (9_000_000, 1, 9_000_000),
    ],
)
def test_only_a_long_epoch_is_cut_and_only_if_the_run_chooses_its_own_length(examples, final_epochs, epoch):
    assert cut_epoch(Train(final_epochs=final_epochs), examples) == epoch
