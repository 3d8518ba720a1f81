"""A `Cluster` on Dask, which places the tasks, runs lost ones again and shows them.

`opening` is the way in. It does not import Dask, so local workers start while the client does.
"""
