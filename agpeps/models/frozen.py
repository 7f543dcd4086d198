"""Objects that cannot change, down to their tables and arrays, so that what they show is what was built from."""

from typing import Any, NoReturn

import numpy as np

_WAY_OUT = "a model cannot be changed. Edit a copy of this table, and give it to model.replace(...)"


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(_WAY_OUT)


class _List(list[Any]):
    """It compares, prints and is saved as a list, and its copies are plain ones."""

    __module__ = "builtins"  # autoray tells the library of a table by this
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class _Dict(dict[Any, Any]):
    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def frozen(value: Any) -> Any:
    """The same value, in lists, dictionaries and arrays that refuse a change. The caller's own stay as they are."""
    if isinstance(value, np.ndarray):
        if isinstance(value.base, bytes) and not value.flags.writeable:
            return value
        return np.ndarray(value.shape, value.dtype, value.tobytes())  # no flag can make bytes writable
    if type(value) is list:
        return _List(map(frozen, value))
    return _Dict({key: frozen(item) for key, item in value.items()}) if type(value) is dict else value


def thawed(value: Any) -> Any:
    """A copy in plain lists and dictionaries."""
    if isinstance(value, list):
        return [thawed(item) for item in value]
    return {key: thawed(item) for key, item in value.items()} if isinstance(value, dict) else value


class Frozen:
    """A constructor sets its attributes by `_freeze`. A user's subclass may still set others."""

    _fixed: frozenset[str] = frozenset()

    def _way_out(self, name: str) -> str:
        return f"make a new {type(self).__name__}"

    def _freeze(self, **attributes: Any) -> None:
        vars(self).update({name: frozen(value) for name, value in attributes.items()})
        vars(self)["_fixed"] = self._fixed | set(attributes)

    @classmethod
    def _built_in(cls) -> Any:
        return next(kind for kind in cls.__mro__ if kind.__module__.startswith("agpeps."))

    def _is_free(self, name: str) -> bool:
        ours = self._built_in()
        return (
            type(self) is not ours and name not in self._fixed and not isinstance(getattr(ours, name, None), property)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_free(name):
            super().__setattr__(name, value)
        elif self._fixed and not _same(getattr(self, name, NotImplemented), value):  # a subclass may keep its arguments
            raise AttributeError(f"{name} cannot be changed: {self._way_out(name)}")

    def __delattr__(self, name: str) -> None:
        if not self._is_free(name):
            raise AttributeError(f"{name} cannot be deleted: {self._way_out(name)}")
        super().__delattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copying and pickling thaw what is inside."""
        vars(self).update(state)
        self._freeze(**{name: state[name] for name in self._fixed})


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_same(old[key], new[key]) for key in old)
    return np.array_equal(old, new)
