"""The Bokeh figures that the live page, the report and notebooks share.

No text from the user goes into a figure, where Bokeh would read `$$` as the start of TeX.
"""
