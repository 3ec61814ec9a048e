"""The short ways, which take a plain request from its bytes to its response without a task.

They decide nothing themselves. They call the functions that the pipeline calls, and hand a request
over to it in any event that they do not expect.
"""
