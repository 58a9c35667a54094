"""The data sets of the examples."""

from pathlib import Path

import pandas as pd

__all__ = [
    "load_beat_the_blues",
    "load_castle",
    "load_cbpp",
    "load_cgd",
    "load_crackers",
    "load_empl_uk",
    "load_epilepsy",
    "load_eu_trade",
    "load_hiv_mac",
    "load_job_training",
    "load_liver_signs",
    "load_minimum_wage",
    "load_retinopathy",
    "load_road_deaths",
    "load_rotterdam",
    "load_toenail",
    "load_union",
    "load_wine",
]


def _read(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    # An installed package holds the files; a checkout keeps them beside it.
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"
    return pd.read_csv(folder / f"{name}.csv")


def load_toenail() -> pd.DataFrame:
    """Load a trial of two oral treatments for toenail infection.

    Returns
    -------
    DataFrame
        294 patients at 7 scheduled visits: ``patient``, ``visit``, the scheduled ``month``,
        ``treatment`` (1 terbinafine, 0 itraconazole) and ``severe`` (1 moderate or severe;
        NaN for the 150 missed visits).

    Notes
    -----
    From De Backer et al. (1998), analysed by Lesaffre and Spiessens (2001), by way of the
    R package HSAUR3 (GPL-2).
    """
    return _read("toenail")


def load_beat_the_blues() -> pd.DataFrame:
    """Load a trial of a computer-delivered therapy for depression, which many patients left.

    Returns
    -------
    DataFrame
        100 patients at 5 visits: ``patient``, ``treated`` (1 Beat the Blues, 0 treatment as
        usual), ``month`` and ``bdi``, the Beck depression score (NaN after dropout).

    Notes
    -----
    From Proudfoot et al. (2003), by way of ``BtheB`` in the R package HSAUR3 (GPL-2).
    """
    return _read("beat_the_blues")


def load_hiv_mac() -> pd.DataFrame:
    """Load a trial of two treatments for Mycobacterium avium complex in people with HIV.

    Returns
    -------
    DataFrame
        69 patients in 11 centres: ``center``, ``treatment`` (1 for "Tx 2"), ``time`` in
        half-days and ``death`` (0 if censored).

    Notes
    -----
    From Carlin and Hodges (1999). A language model re-entered the table from memory, with
    no copy at hand. It reproduces the published counts and estimates, but these do not pin
    the times of the six rows in centres B, C and K, which enter only the censoring curve.
    """
    return _read("hiv_mac")


def load_union() -> pd.DataFrame:
    """Load a panel of union membership among young men in the United States.

    Returns
    -------
    DataFrame
        545 men from 1980 to 1987: ``person``, ``year``, ``union``, ``married``, ``lwage``,
        ``exper``, ``hours``, ``poorhlth`` and ``educ``, which is constant within a person.

    Notes
    -----
    From Vella and Verbeek (1998), by way of ``wagepan`` in the R package wooldridge (GPL-3).
    """
    return _read("union")


def load_empl_uk() -> pd.DataFrame:
    """Load an unbalanced panel of employment in companies of the United Kingdom.

    Returns
    -------
    DataFrame
        140 firms from 1976 to 1984: ``firm``, ``year``, ``sector``, employment ``emp``, ``wage``,
        ``capital`` and the sector's ``output``.

    Notes
    -----
    From Arellano and Bond (1991), by way of ``EmplUK`` in the R package plm (GPL-2 or later),
    rounded to four decimals.
    """
    return _read("empl_uk")


def load_cgd() -> pd.DataFrame:
    """Load a multicentre trial of interferon gamma in chronic granulomatous disease.

    Returns
    -------
    DataFrame
        A row for each interval between a patient's serious infections: ``id``, ``center``,
        ``treated`` (1 interferon, 0 placebo), ``age``, ``start`` and ``stop`` in days from
        randomisation, and ``infection`` (0 if the interval ends without one).

    Notes
    -----
    From Fleming and Harrington (1991), by way of ``cgd`` in the R package survival (LGPL-2 or
    later).
    """
    return _read("cgd")


def load_epilepsy() -> pd.DataFrame:
    """Load a trial of progabide against epileptic seizures.

    Returns
    -------
    DataFrame
        59 patients in 5 periods: ``patient``, ``period`` (0 is the baseline), its length in
        ``weeks``, ``treated``, ``after`` (0 at the baseline) and the count of ``seizures``.

    Notes
    -----
    From Thall and Vail (1990), by way of ``epil`` in the R package MASS (GPL-2 or 3).
    """
    return _read("epilepsy")


def load_wine() -> pd.DataFrame:
    """Load an experiment on the bitterness of white wine.

    Returns
    -------
    DataFrame
        8 bottles for each of 9 judges: ``judge``, ``warm`` (the temperature at crushing),
        ``contact`` (between juice and skins) and the ``rating`` of bitterness from 1 to 5.

    Notes
    -----
    From Randall (1989), by way of ``wine`` in the R package ordinal (GPL-2 or later).
    """
    return _read("wine")


def load_eu_trade() -> pd.DataFrame:
    """Load the trade in goods between fifteen countries of the European Union, 2007 to 2016.

    Returns
    -------
    DataFrame
        210 ordered pairs in 10 years: ``exporter``, ``importer``, ``year``, the distance in ``km``
        between their centres, and the flow in ``euros``.

    Notes
    -----
    From Eurostat, by way of ``trade`` in the R package fixest (GPL-3), summed over its twenty
    product categories.
    """
    return _read("eu_trade")


def load_castle() -> pd.DataFrame:
    """Load the homicide rates of American states, some of which passed a castle-doctrine law.

    Returns
    -------
    DataFrame
        50 states from 2000 to 2010: ``state``, ``year``, ``homicides`` for each 100,000 people,
        and ``law``, the year in which the law took effect. It is NaN in the 29 states with none.

    Notes
    -----
    From Cheng and Hoekstra (2013), by way of ``castle`` in the package causaldata (MIT).
    """
    return _read("castle")


def load_minimum_wage() -> pd.DataFrame:
    """Load teenage employment in American counties, some of whose states raised the minimum wage.

    Returns
    -------
    DataFrame
        500 counties from 2003 to 2007: ``county``, ``year``, the logs of teenage employment and of
        the population as ``lemp`` and ``lpop``, and ``first``, the year in which the minimum wage
        rose. It is NaN where it did not.

    Notes
    -----
    From Callaway and Sant'Anna (2021), by way of ``mpdta`` in the R package did (GPL-3).
    """
    return _read("minimum_wage")


def load_cbpp() -> pd.DataFrame:
    """Load the new cases of bovine pleuropneumonia in fifteen Ethiopian herds.

    Returns
    -------
    DataFrame
        56 rows: ``herd``, the quarter as ``period``, and the new ``cases`` among its ``cattle``.

    Notes
    -----
    From Lesnoff and others (2004), by way of ``cbpp`` in the R package lme4 (GPL-2 or later).
    """
    return _read("cbpp")


def load_road_deaths() -> pd.DataFrame:
    """Load the road deaths in 48 American states, 1982 to 1988.

    Returns
    -------
    DataFrame
        ``state``, ``year``, ``deaths``, ``population``, and the ``beer_tax`` on a case.

    Notes
    -----
    From Ruhm (1996) and Stock and Watson (2007), by way of ``Fatalities`` in the R package AER
    (GPL-2 or 3).
    """
    return _read("road_deaths")


def load_rotterdam() -> pd.DataFrame:
    """Load the survival of women after surgery for breast cancer. It is no randomised trial.

    Returns
    -------
    DataFrame
        2,982 patients: ``pid``, ``age``, the tumour's ``size`` in three classes and its ``grade``,
        the positive lymph ``nodes``, the progesterone receptors ``pgr`` in fmol/l, ``hormon`` (1
        for hormonal treatment), the days of follow-up ``dtime``, and ``death``.

    Notes
    -----
    From the Rotterdam tumour bank, as in Royston and Altman (2013), by way of the R package
    survival (LGPL-2 or later).
    """
    return _read("rotterdam")


def load_retinopathy() -> pd.DataFrame:
    """Load a trial in which one eye of each diabetic patient had laser treatment.

    Returns
    -------
    DataFrame
        Both eyes of 197 patients: ``patient``, ``eye``, the ``age`` at diagnosis, the eye's
        ``risk`` score, ``laser``, the ``months`` of follow-up, and ``blind`` (1 if it lost sight).

    Notes
    -----
    From the Diabetic Retinopathy Study, as in Huster, Brookmeyer and Self (1989), by way of the R
    package survival (LGPL-2 or later).
    """
    return _read("retinopathy")


def load_liver_signs() -> pd.DataFrame:
    """Load the visits between which three signs of liver disease first appeared.

    Returns
    -------
    DataFrame
        621 rows on 277 patients: ``patient``, ``treated`` (1 for D-penicillamine), the ``sign``,
        the day of the ``last_without`` it, and that of the ``first_with`` it, or NaN if none.

    Notes
    -----
    From the Mayo Clinic's trial in primary biliary cirrhosis (Murtaugh and others 1994), by way of
    ``pbcseq`` in the R package survival (LGPL-2 or later).
    """
    return _read("liver_signs")


def load_job_training() -> pd.DataFrame:
    """Load the training that manufacturing firms in Michigan gave, with and without a grant.

    Returns
    -------
    DataFrame
        157 firms from 1987 to 1989: ``firm``, ``year``, the ``hours`` of training for each
        employee, ``grant`` (1 in the year of one) and ``employees``.

    Notes
    -----
    From Holzer, Block, Cheatham and Knott (1993), by way of the R package wooldridge (GPL-3).
    """
    return _read("job_training")


def load_crackers() -> pd.DataFrame:
    """Load households' purchases of four brands of crackers.

    Returns
    -------
    DataFrame
        3,292 purchases by 136 households: ``household``, the ``brand`` bought, and each brand's
        price in cents, as ``price_keebler``, ``price_nabisco``, ``price_private`` and
        ``price_sunshine``.

    Notes
    -----
    From Jain, Vilcassim and Chintagunta (1994), by way of the R package Ecdat (GPL-2 or later).
    """
    return _read("crackers")
