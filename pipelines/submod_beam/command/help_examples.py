"""The examples with which each --help text opens: common tasks, each with its command line."""

_DEDUP = r"""To drop near-duplicate texts, and keep the best copy of each:
    submod dedup s3://corpus/in --text body --similarity 0.95 \
        --prefer quality --output clean"""
_DEDUP_AGAINST = r"""To drop what repeats a test set as well:
    submod dedup train/ --features embedding --similarity 0.9 \
        --against test.parquet --output clean"""
_DEDUP_DOCUMENTS = r"""To compare whole documents, and then drop those that quote a test set:
    submod dedup corpus/ --text body --shingles 5 --similarity 0.8 \
        --output distinct
    submod dedup distinct --text body --against test.jsonl \
        --against-text question --overlap 13 --output clean"""
_SELECT = r"""To keep a representative tenth, with each label's share:
    submod select train/ --objective facility-location --metric cosine \
        --features embedding -k 10% --balance label --output tenth

To place 25 depots, and say which one serves each row:
    submod select towns.csv --objective facility-location --metric haversine \
        --features lat,lon -k 25 --assign --output depots

To find the quickest tests that cover every line:
    submod select tests.csv --objective coverage --items lines \
        --until 100% --cost seconds --output suite

To match reviewers to papers, with quotas on both sides:
    submod select bids.csv --objective linear --weight score \
        --at-most paper=3 --at-least paper=1 --at-most reviewer=5 --output reviews"""
_ON_DATAFLOW = r"""To run a job file on Dataflow:
    submod select --job job.toml --runner DataflowRunner -- \
        --project=P --region=R --temp_location=gs://B/tmp"""
_EVALUATE = """To score another tool's selection:
    submod evaluate --job job.toml --selection theirs.csv"""
_VERIFY = """To check a result without trusting the solver:
    submod verify depots"""
_DRY_RUN = "Add --dry-run to see how the table is read, and what the run would take."

# The paragraphs for each command. Those under None are for `submod --help` itself.
EXAMPLES = {
    None: (_DEDUP, _SELECT, _VERIFY),
    "select": (_SELECT, _ON_DATAFLOW, _DRY_RUN),
    "dedup": (_DEDUP, _DEDUP_DOCUMENTS, _DEDUP_AGAINST),
    "evaluate": (_EVALUATE,),
}
