"""``unfolded-msm study``."""

from pathlib import Path
from typing import Any

from unfolded_msm.cli.arguments import Study
from unfolded_msm.cli.choices import allow_local_modules
from unfolded_msm.cli.printing import progress_bar, say
from unfolded_msm.errors import InputError
from unfolded_msm.io import files
from unfolded_msm.kernels.threads import usable_cores
from unfolded_msm.link.urban import import_sionna
from unfolded_msm.reports import audit, effort, integers, peers, study, tournament_page
from unfolded_msm.reports.sections import SEED, Sweeper, write_page
from unfolded_msm.reports.tournament import tournament
from unfolded_msm.reports.variants import train_variants

_LINKS, _QUICK_LINKS = 200, 2


def run(asked: Study, flags: dict[str, Any]) -> None:
    alone = [name for name in ("tournament", "audit", "integers") if getattr(asked, name)]
    if alone and asked.page:
        raise InputError(f"`page` takes the whole study; leave out `{alone[0]}`")
    if asked.precoders and not asked.tournament:
        raise InputError("`precoders` needs `tournament`")
    allow_local_modules(asked.precoders)
    workers = asked.workers or usable_cores()
    import_sionna("the study")
    default = Path("results/study-quick" if asked.quick else "results/study")
    links = asked.links or (_QUICK_LINKS if asked.quick else _LINKS)
    seed = SEED if asked.link_seed is None else asked.link_seed
    with files.locked_folder(asked.out or default) as out:
        sweep, sections, figures = Sweeper(out, asked.quick, workers, progress_bar), {}, {}
        if asked.tournament or not alone:
            with progress_bar("tournament") as progress:
                outcomes = tournament(seed, links, asked.precoders, out, workers, progress)
            sections["tournament"] = tournament_page.section(outcomes, seed, asked.precoders)
            print(sections["tournament"])  # as it is, since say would take its backticks for flags
        if asked.audit or not alone:
            with progress_bar("audit") as progress:
                sections["audit"] = audit.section(audit.audit(seed, links, out, workers, progress))
            print(sections["audit"])
        if asked.integers or not alone:
            found = integers.measure(sweep, seed, links)
            sections["integers"] = integers.section(found)
            figures["word-lengths"] = integers.figure(found)
            print(sections["integers"])
            write_page(out, "integers.md", sections["integers"], figures)
        if alone:
            return
        models = train_variants("16psk", out / "models", workers, asked.quick, say)
        of_admm = train_variants("16psk-admm", out / "admm-models", workers, asked.quick, say)
        beside_peers, measured = peers.measure(sweep), study.measure(sweep, models, of_admm)
        costs = effort.measure(sweep, models)
        sections["effort"], figures["ber-cost"] = effort.section(costs), effort.figure(costs)
        for folder in filter(None, (out, asked.page)):
            study.write(folder, measured, sections, figures)
            peers.write(folder, beside_peers)
            say(f"Wrote study.md and peers.md in {folder}")
