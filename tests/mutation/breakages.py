"""One-line breakages of the rules of docs/security.md, the noise, windows and the syncs."""

from tests.mutation.mutants import Breakage

PARTY, ROLES, RULES = (f"poplar/protocol/{name}.py" for name in ("party", "roles", "rules"))
ROLE_TESTS, RESTART_TESTS = "tests/protocol/test_roles.py::", "tests/protocol/test_restarts.py::"
HELPER, RECORDS = "poplar/server/helper.py", "poplar/store/records.py"
CALIBRATION, DATABASE = "poplar/privacy/calibration.py", "poplar/store/database.py"
LYING_LEADER = (
    "tests/server/test_windows.py::"
    "test_a_leader_cannot_mix_windows_close_one_early_or_replay_a_forgotten_report"
)
STORIES = "tests/simulation/test_simulation.py::test_the_scripted_runs_pass"

BREAKAGES = [
    Breakage(
        "rule 1: the helper answers a leader that has other candidates",
        ROLES,
        "if message.front != party.step.view:",
        "if False:",
        ROLE_TESTS + "test_the_helper_refuses_candidates_that_the_opened_counts_do_not_lead_to",
    ),
    Breakage(
        "rule 2: a report is stored again under an ID that was used",
        "poplar/store/store.py",
        "if report.label[:ID_SIZE] not in known and not late:",
        "if not late:",
        "tests/store/test_store.py::test_an_id_is_stored_once_even_after_its_shares_are_gone",
    ),
    Breakage(
        "rule 2: the helper closes a batch that lists a spent report",
        HELPER,
        "np.arange(start, stop), store.any_used)",
        "np.arange(start, stop), lambda _: False)",
        "tests/server/test_cheating_leader.py::test_a_report_cannot_join_a_second_batch",
    ),
    Breakage(
        "rule 3: a changed retry is answered",
        "poplar/protocol/step.py",
        "if given != known:",
        "if False:",
        ROLE_TESTS + "test_the_helper_refuses_a_changed_retry",
    ),
    Breakage(
        "rule 3: a changed retry is answered after a restart",
        "poplar/protocol/pins.py",
        "elif known not in (None, value):",
        "elif False:",
        ROLE_TESTS + "test_the_leader_refuses_a_second_first_round",
    ),
    Breakage(
        "rule 3: the candidates are not pinned",
        PARTY,
        'self._pins.pin(f"{number}/view", self.step.view, "list of candidates")',
        "pass",
        ROLE_TESTS + "test_a_restart_that_would_sketch_a_level_differently_is_refused",
    ),
    Breakage(
        "rule 3: a message leaves though the commit that started early has failed",
        "poplar/store/journal.py",
        "started.done.result()",
        "started.done.exception()",
        "tests/store/test_store.py::"
        "test_an_early_commit_that_fails_fails_the_block_and_nothing_follows_it",
    ),
    Breakage(
        "rule 4: a failed report is back after a restart",
        PARTY,
        "self._batch.exclude(np.flatnonzero(~self._live))",
        "pass",
        RESTART_TESTS + "test_the_helper_restarts_around_every_message",
    ),
    Breakage(
        "rule 4: a failed report stays in the share",
        PARTY,
        "self._reports().finish(failed)",
        "self._reports().finish(failed[:0])",
        ROLE_TESTS + "test_a_report_that_fails_one_level_stays_out_of_the_later_ones",
    ),
    Breakage(
        "rule 5: a count may be negative",
        RULES,
        "if any(count < -error for count, error in bounded):",
        "if False:",
        ROLE_TESTS + "test_impossible_counts_abort_for_good",
    ),
    Breakage(
        "rule 5: a single noisy count has no ceiling",
        RULES,
        "if above_ceiling or sum(counts)",
        "if sum(counts)",
        ROLE_TESTS
        + "test_under_noise_one_count_above_its_ceiling_aborts_though_the_sum_is_possible",
    ),
    Breakage(
        "rule 5: the sum of a level's counts has no ceiling",
        RULES,
        " or sum(counts) > live + excess:",
        ":",
        ROLE_TESTS + "test_under_noise_a_small_lift_to_every_count_aborts",
    ),
    Breakage(
        "rule 6: a batch may shrink below the minimum",
        RULES,
        "if live < limits.min_batch:",
        "if live < limits.min_batch - 1:",
        ROLE_TESTS + "test_a_peer_that_fails_too_many_reports_gets_no_share",
    ),
    Breakage(
        "rule 6: one report more than the limit may fail",
        RULES,
        "if reports - live > limits.max_rejected * reports:",
        "if reports - live > limits.max_rejected * reports + 1:",
        ROLE_TESTS + "test_a_peer_that_fails_too_many_reports_gets_no_share",
    ),
    Breakage(
        "rule 6: blanks count towards the minimum",
        RULES,
        "if live - blank < limits.min_batch:",
        "if live < limits.min_batch:",
        "tests/queries/test_blanks.py::test_blanks_do_not_count_towards_the_minimum_batch",
    ),
    Breakage(
        "rule 7: a string is a result on the strength of inner levels",
        "poplar/queries/search.py",
        "pruning.keep(counts, pruning.threshold)",
        "pruning.keep(counts, 1)",
        "tests/queries/test_heavy_hitters.py::"
        "test_cheats_are_dropped_and_only_the_last_level_gives_results",
    ),
    Breakage(
        "rule 8: an aggregator takes any verify key",
        "poplar/task/files.py",
        "if not hmac.compare_digest(commit(key, task.query), task.commitment):",
        "if False:",
        "tests/task/test_task.py::test_an_edited_file_is_refused_with_the_cause",
    ),
    Breakage(
        "rule 8: every task has the same verify key",
        "poplar/task/files.py",
        "key = secrets.token_bytes(32)",
        "key = bytes(range(32))",
        "tests/task/test_task.py::test_the_public_file_does_not_depend_on_the_candidates",
    ),
    Breakage(
        "noise: inner levels get none",
        PARTY,
        " is None:\n            return share",
        " is None or ask.param.level < self._scheme.bits - 1:\n            return share",
        RESTART_TESTS + "test_each_aggregator_adds_noise_on_inner_levels_too",
    ),
    Breakage(
        "noise: a restart draws it afresh for a share that was released",
        PARTY,
        'self._pins.pin(f"{self.step.number}/share", release.encode(), "share")',
        "pass",
        RESTART_TESTS + "test_no_crash_releases_two_noised_shares_of_a_step",
    ),
    Breakage(
        "noise: a draw is used twice",
        "poplar/privacy/noise.py",
        "self._drawn[:count], self._drawn[count:]",
        "self._drawn[:count], self._drawn[count - 1 :]",
        "tests/privacy/test_noise.py::"
        "test_every_draw_is_given_out_once_and_made_ahead_on_another_thread",
    ),
    Breakage(
        "noise: it is calibrated for one level, however many are counted",
        CALIBRATION,
        "queries = levels * self.windows\n",
        "queries = self.windows\n",
        "tests/privacy/test_calibration.py::"
        "test_the_exact_privacy_loss_is_within_the_guarantee_and_not_far_within",
    ),
    Breakage(
        "noise: a final count spends again what its path has spent",
        "poplar/queries/search.py",
        "spendable(self.units - counted)",
        "spendable(self.units - counted + 1)",
        "tests/queries/test_budget.py::"
        "test_no_path_spends_more_than_the_budget_and_some_spend_nearly_all",
    ),
    Breakage(
        "noise: a batch of several windows gets that of one",
        CALIBRATION,
        "queries = levels * self.windows\n",
        "queries = levels\n",
        "tests/privacy/test_composition.py::test_a_batch_of_windows_costs_no_more_than_as_many_batches",
    ),
    Breakage(
        "noise: K reports of one person get only the root of K times as much",
        CALIBRATION,
        "releases *= privacy.per_client**2",
        "releases *= privacy.per_client",
        "tests/privacy/test_composition.py::"
        "test_k_reports_take_k_times_the_noise_and_opendp_refuses_less",
    ),
    Breakage(
        "noise: a task's K does not reach its query",
        "poplar/task/task.py",
        "privacy.per_client != self.per_client",
        "False",
        "tests/cli/test_task_review.py::test_every_party_takes_the_noise_for_all_of_a_persons_reports",
    ),
    Breakage(
        "windows: the helper pools a window that would do alone",
        HELPER,
        " or self._spans.choose(counts) != (min(counts), max(counts) + 1):",
        ":",
        LYING_LEADER,
    ),
    Breakage(
        "windows: the helper closes one early",
        HELPER,
        "- time.time()) > 0:",
        "- time.time()) > 10**9:",
        LYING_LEADER,
    ),
    Breakage(
        "windows: a forgotten report is taken again",
        "poplar/store/store.py",
        "not in known and not late:",
        "not in known:",
        LYING_LEADER,
    ),
    Breakage(
        "sync: a record file gets none",
        RECORDS,
        "view.size)\n            _sync(descriptor)",
        "view.size)",
        STORIES,
    ),
    Breakage(
        "sync: a new record file's name gets none",
        RECORDS,
        "        if new:\n",
        "        if False:\n",
        STORIES,
    ),
    Breakage(
        "sync: SQLite's synchronous is off",
        DATABASE,
        "synchronous = FULL",
        "synchronous = OFF",
        STORIES,
    ),
    Breakage(
        "sync: SQLite syncs only at checkpoints",
        DATABASE,
        "synchronous = FULL",
        "synchronous = NORMAL",
        STORIES,
    ),
    Breakage(
        "erasure: SQLite keeps deleted rows in its pages",
        DATABASE,
        "secure_delete = ON",
        "secure_delete = OFF",
        STORIES,
    ),
]
