"""The one pipeline: checked samples, folds, nuisance predictions, scores, variances, a record."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pysurvdml._base.notes import NONPROB, Remarks
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import fit_nuisances
from pysurvdml._crossfit.splits import make_splits
from pysurvdml._crossfit.work import Work
from pysurvdml._estimators.estimands import choose_estimand
from pysurvdml._estimators.tabulation import make_tables
from pysurvdml._harmonising.together import with_every_mismatch
from pysurvdml._postestimation.benchmarks import benchmark_rows, check_benchmarks
from pysurvdml._postestimation.facts import gather_facts
from pysurvdml._postestimation.fits import Fits
from pysurvdml._postestimation.health import check_fit
from pysurvdml._postestimation.provenance import describe_settings, versions
from pysurvdml._postestimation.record import Record
from pysurvdml._preparation.benchmarks import Benchmarking, plan_benchmarks
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.specification import Specification, specify
from pysurvdml._preparation.steps import Inputs, prepare
from pysurvdml._running.jobs import Fitted, Job, Runner


@dataclass(frozen=True)
class Pipeline:
    inputs: Inputs
    method: Method
    seed: int
    work: Work

    def analyse(self, options: Options) -> tuple[Record, Fits]:
        remarks = Remarks()
        self.work.claim_settings(describe_settings(options, self.method, self.seed), self.method)
        if self.method.linear:
            remarks.note(
                "Margins identify main effects alone, so no machine learning is used: the "
                f"{NONPROB} is calibrated to them, as in raking, and the outcome's model is linear."
            )
        spec = specify(options, *self.inputs[0], remarks)
        planned = plan_benchmarks(spec, options, *self.inputs[0])
        record, fits = self._run(spec, options, self.work.run, remarks, claim=True)
        check_fit(fits, record.tables, remarks)
        benchmarks = list(self._benchmarks(planned, remarks))
        record = replace(record, benchmarks=benchmarks, versions=versions())
        check_benchmarks(record, remarks)
        return record, fits

    def _run(
        self, spec: Specification, options: Options, run: Runner, remarks: Remarks, *, claim: bool
    ) -> tuple[Record, Fits]:
        method, seed = self.method, self.seed
        reference, data = self.inputs[0]
        with with_every_mismatch(data, reference.design, spec.shared_columns, spec.recorded):
            copies = prepare(self.inputs, spec, options, seed, run, remarks)
        splits = make_splits(copies, method, seed, remarks)
        if claim:
            self.work.claim_data(splits)
        samples, estimand = copies[0], choose_estimand(copies[0], method)
        fits = Fits(method, estimand, fit_nuisances(splits, method, estimand, seed, run, remarks))
        estimators = partial(estimand.estimates, remarks=remarks)
        record = Record(
            outcomes=[outcome.name for outcome in samples.outcomes],
            domains=list(samples.domains.labels),
            terms=list(map(list, fits.entries.terms)),
            proportion=[outcome.proportion for outcome in samples.outcomes],
            tables=make_tables(fits.runs, method, fits.entries, estimators),
            design_df=samples.variance.df,
            settings=describe_settings(options, method, seed),
            facts=gather_facts(fits),
            notes=remarks.notes,
            warnings=remarks.warnings,
            ensemble=[member for one in fits.runs for member in one.members],
            versions={},
        )
        return record, fits

    def _benchmarks(
        self, planned: list[Benchmarking], remarks: Remarks
    ) -> Iterator[dict[str, Any]]:
        """Each is an analysis of its own, of which only the errors and the warnings are kept."""
        for position, one in enumerate(planned):
            own, run = Remarks(), partial(self._run_apart, f"benchmark{position}-")
            record, fits = self._run(one.spec, one.options, run, own, claim=False)
            for warning in own.warnings if not one.left_out else ():
                remarks.warn(warning)
            yield from benchmark_rows(record, one.left_out, remarks, fits)

    def _run_apart(self, prefix: str, jobs: Mapping[str, Job], activity: str) -> dict[str, Fitted]:
        done = self.work.run({prefix + key: job for key, job in jobs.items()}, "Benchmarking")
        return {key.removeprefix(prefix): fitted for key, fitted in done.items()}
