"""The one pipeline: checked samples, folds, nuisance predictions, scores, variances, a record."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pysurvdml._base.errors import StorageError, SurvDMLError
from pysurvdml._base.messages import Topic, as_message
from pysurvdml._base.notes import NONPROB, Remarks
from pysurvdml._crossfit.banners import SelectionOnce, banner_nuisances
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
from pysurvdml._postestimation.joining import with_banners
from pysurvdml._postestimation.provenance import describe_settings, versions
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.several_samples import (
    Analysed,
    gather_remarks,
    in_samples,
    side_by_side,
)
from pysurvdml._preparation.benchmarks import Benchmarking, plan_benchmarks
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.separate import separate_samples, without_unasked
from pysurvdml._preparation.specification import Specification, specify
from pysurvdml._preparation.steps import Inputs, prepare
from pysurvdml._running.jobs import Fitted, Job, Runner


@dataclass(frozen=True)
class Pipeline:
    inputs: Inputs
    method: Method
    seed: int
    work: Work
    # Where each sample has a reference of its own: its inputs, by its level of `separately=`.
    inputs_by_level: Mapping[Any, Inputs] = field(default_factory=dict)

    def analyse(self, options: Options) -> tuple[Record, Fits]:
        remarks = Remarks()
        self.work.claim_settings(describe_settings(options, self.method, self.seed), self.method)
        if self.method.linear:
            remarks.note(
                "Margins identify main effects alone, so no machine learning is used: the "
                f"{NONPROB} is calibrated to them, as in raking, and the outcome's model is "
                "linear.",
                topic=Topic.MODELS,
            )
        if options.separately is not None:
            return self._each_sample(options.separately, options, remarks)
        return self._one_sample(specify(options, *self.inputs[0], remarks), options, remarks)

    def _each_sample(self, column: str, options: Options, remarks: Remarks) -> tuple[Record, Fits]:
        """Each level's rows go through the pipeline alone, with the same seed."""
        analyses, own_remarks = [], {}
        for sample in separate_samples(self.inputs, self.inputs_by_level, options, remarks):
            own = own_remarks[sample.name] = Remarks()
            with _naming_errors(column, sample.name):
                whole = specify(options, *sample.inputs[0], own)
                spec, own_options = without_unasked(whole, options, sample, own)
                if spec.outcomes:
                    alone = replace(self, inputs=sample.inputs)
                    analyses.append(Analysed(sample, *alone._one_sample(spec, own_options, own)))
        gather_remarks(column, own_remarks, remarks)
        asked = [outcome.label for outcome in whole.outcomes]
        record, fits = side_by_side(analyses, asked, options, remarks)
        return replace(record, settings=describe_settings(options, self.method, self.seed)), fits

    def _one_sample(
        self, spec: Specification, options: Options, remarks: Remarks
    ) -> tuple[Record, Fits]:
        planned = plan_benchmarks(spec, options, *self.inputs[0])
        run = SelectionOnce(self.work.run)
        record, fits = self._run(spec, options, run, remarks, claim=True)
        check_fit(fits, record.tables, remarks)
        if spec.banners:
            analyses: dict[str | None, tuple[Record, Fits]] = {None: (record, fits)}
            for name in spec.banners:
                analyses[name] = self._banner(fits, name, run, remarks)
            record, fits = with_banners(analyses)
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
        estimand = choose_estimand(copies[0], method)
        fits = Fits(method, estimand, fit_nuisances(splits, method, estimand, seed, run, remarks))
        return self._record(fits, remarks), fits

    def _banner(
        self, total: Fits, name: str, run: SelectionOnce, remarks: Remarks
    ) -> tuple[Record, Fits]:
        """One banner's domains, from the models that were fitted for the total."""
        estimand = choose_estimand(total.samples.banners[name], self.method)
        runs = banner_nuisances(total.runs, name, self.method, estimand, self.seed, run, remarks)
        fits = Fits(self.method, estimand, runs)
        record = self._record(fits, remarks)
        check_fit(fits, record.tables, remarks)
        return record, fits

    def _record(self, fits: Fits, remarks: Remarks) -> Record:
        samples, method = fits.samples, self.method
        estimators = partial(fits.estimand.estimates, remarks=remarks)
        return Record(
            outcomes=[outcome.name for outcome in samples.outcomes],
            domains=list(samples.domains.labels),
            terms=list(map(list, fits.entries.terms)),
            proportion=[outcome.proportion for outcome in samples.outcomes],
            tables=make_tables(fits.runs, method, fits.entries, estimators),
            design_df=samples.variance.df,
            settings=describe_settings(samples.options, method, self.seed),
            facts=gather_facts(fits),
            notes=remarks.notes,
            warnings=remarks.warnings,
            ensemble=[member for one in fits.runs for member in one.members],
            versions={},
        )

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


@contextmanager
def _naming_errors(column: str, sample: str) -> Iterator[None]:
    """Within it, an error says which sample it arose in."""
    try:
        yield
    except StorageError:
        raise
    except SurvDMLError as error:
        raise type(error)(in_samples(column, [sample], as_message(error))) from error
