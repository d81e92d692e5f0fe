"""What we are compared with, each written as its best user would write it."""
