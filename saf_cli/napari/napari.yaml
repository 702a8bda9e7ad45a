name: saf-cli
display_name: saf
categories: [Segmentation]
contributions:
  commands:
    - id: saf-cli.segment
      title: Segment an image, with or without strokes
      python_name: saf_cli.napari.widget:SegmentWidget
  widgets:
    - command: saf-cli.segment
      display_name: Segment
