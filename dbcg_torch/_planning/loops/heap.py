"""A binary heap of vertices whose keys can change."""

from . import buffers as new


class Heap:
    def __init__(self, vertices: int) -> None:
        self.size = 0
        self._keys, self._vertices = new.reals(vertices, 0), new.ints(vertices, 0)
        self._places = new.ints(vertices, -1)

    def pop(self) -> int:
        vertex = self._vertices[0]
        self.discard(vertex)
        return vertex

    def put(self, vertex: int, key: float) -> None:
        place = self._places[vertex]
        if place < 0:
            place = self.size
            self.size += 1
        self._settle(place, vertex, key)

    def discard(self, vertex: int) -> None:
        place = self._places[vertex]
        if place >= 0:
            self._places[vertex] = -1
            self.size -= 1
            if place < self.size:
                self._settle(place, self._vertices[self.size], self._keys[self.size])

    def _settle(self, place: int, vertex: int, key: float) -> None:
        while place > 0 and self._keys[(place - 1) // 2] > key:
            self._store(place, self._vertices[(place - 1) // 2], self._keys[(place - 1) // 2])
            place = (place - 1) // 2
        while 2 * place + 1 < self.size:
            child = 2 * place + 1
            if child + 1 < self.size and self._keys[child + 1] < self._keys[child]:
                child += 1
            if self._keys[child] >= key:
                break
            self._store(place, self._vertices[child], self._keys[child])
            place = child
        self._store(place, vertex, key)

    def _store(self, place: int, vertex: int, key: float) -> None:
        self._keys[place], self._vertices[place], self._places[vertex] = key, vertex, place
