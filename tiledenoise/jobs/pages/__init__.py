"""Self-contained HTML pages: the report of a job, and the comparison of methods."""

from tiledenoise.jobs.pages.compare import compare_page
from tiledenoise.jobs.pages.report import Outcome, report_page

__all__ = ["Outcome", "compare_page", "report_page"]
