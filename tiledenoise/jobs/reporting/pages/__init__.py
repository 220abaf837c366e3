"""Self-contained HTML pages: the report of a job, and the comparison of methods."""

from tiledenoise.jobs.reporting.pages.compare import compare_page
from tiledenoise.jobs.reporting.pages.result import ShownImage, report_page

__all__ = ["ShownImage", "compare_page", "report_page"]
