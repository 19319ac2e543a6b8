"""Input spaces. Each encodes its points in a unit cube, and samples, searches and decodes there."""

from r2bo._spaces.box import Box
from r2bo._spaces.cube import Cube
from r2bo._spaces.mixed import Category, Mixed, Number

__all__ = ["Box", "Category", "Cube", "Mixed", "Number"]
