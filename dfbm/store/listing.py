"""Forwards to `objects`."""

from dfbm.store.objects import Listing, list_store

Survey = Listing
survey = list_store
