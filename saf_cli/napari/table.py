"""The table of objects. napari's own takes a row's position for its label, and so would point at the wrong object."""

from pathlib import Path
from typing import Any

from magicgui import widgets
from napari import layers
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QPushButton, QTableView, QVBoxLayout, QWidget


class _Rows(QAbstractTableModel):
    """Qt asks only for the cells that it shows, so any number of objects is quick. `frame` is pandas' table."""

    def __init__(self, frame: Any) -> None:
        super().__init__()
        self.frame = frame

    def rowCount(self, parent: Any = None) -> int:
        return len(self.frame)

    def columnCount(self, parent: Any = None) -> int:
        return len(self.frame.columns)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        value = self.frame.iat[index.row(), index.column()]
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    def headerData(self, section: int, orientation: Any, role: int = Qt.ItemDataRole.DisplayRole) -> str | None:
        is_heading = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        return self.frame.columns[section] if is_heading else None

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        self.beginResetModel()
        ascending = order == Qt.SortOrder.AscendingOrder
        self.frame = self.frame.sort_values(self.frame.columns[column], ascending=ascending, kind="stable")
        self.endResetModel()


class ObjectTable(QWidget):
    """Shows the features of a layer of objects. A click on a row selects that object there."""

    def __init__(self, layer: layers.Labels) -> None:
        super().__init__()
        self._layer, self._rows = layer, _Rows(layer.features.drop(columns="index"))
        self.view, self.save = QTableView(), QPushButton("Save table…")
        self.view.setModel(self._rows)
        self.view.verticalHeader().hide()
        self.view.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.view.horizontalHeader().setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        self.view.setSortingEnabled(True)
        self.view.resizeColumnsToContents()
        self.view.clicked.connect(self._select)
        self.save.clicked.connect(self._ask_and_save)
        layout = QVBoxLayout(self)
        layout.addWidget(self.view)
        layout.addWidget(self.save)

    def _select(self, index: QModelIndex) -> None:
        self._layer.selected_label = int(self._rows.frame["object"].iloc[index.row()])

    def _ask_and_save(self) -> None:
        if name := widgets.show_file_dialog("w", "Save the table", "objects.csv", "Tables (*.csv)"):
            frame = self._rows.frame
            # A spreadsheet would run such a name as a formula, and needs the byte order mark to read µm.
            names = frame["name"].astype(str).str.replace(r"^(?=[-+=@])", "'", regex=True)
            frame.assign(name=names).to_csv(Path(name), index=False, encoding="utf-8-sig")
