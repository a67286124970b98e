"""Open layers in QGIS, draw them, and print what it made of their styles.

QGIS's own Python runs this. Each argument is a layer's address and the picture to write.
"""

import json
import sys

from qgis.core import (
    QgsApplication,
    QgsExpressionContextUtils,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsRenderContext,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QSize


def describe(address, picture):
    layer = QgsVectorLayer(address, "results", "ogr")
    if layer.renderer() is None:
        return {"renderer": None}
    settings = QgsMapSettings()
    settings.setLayers([layer])
    settings.setDestinationCrs(layer.crs())
    settings.setOutputSize(QSize(1000, 700))
    settings.setExtent(layer.extent().buffered(layer.extent().width() / 50))
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(picture)
    renderer, context = layer.renderer().clone(), QgsRenderContext.fromMapSettings(settings)
    if renderer.type() != "RuleRenderer":
        return {"renderer": renderer.type()}
    context.expressionContext().appendScope(QgsExpressionContextUtils.layerScope(layer))
    renderer.startRender(context, layer.fields())
    rules, pixels = [], []
    for feature in layer.getFeatures():
        context.expressionContext().setFeature(feature)
        found = renderer.rootRule().rulesForFeature(feature, context)
        rules.append([[r.label(), r.symbol().color().name()] for r in found if r.symbol()])
        inside = settings.mapToPixel().transform(feature.geometry().pointOnSurface().asPoint())
        pixels.append([int(inside.x()), int(inside.y())])
    renderer.stopRender(context)
    groups = [[rule.label(), rule.active()] for rule in renderer.rootRule().children()]
    return {"renderer": renderer.type(), "groups": groups, "rules": rules, "pixels": pixels}


if __name__ == "__main__":
    application = QgsApplication([], False)
    application.initQgis()
    pairs = zip(sys.argv[1::2], sys.argv[2::2], strict=True)
    print(json.dumps([describe(*pair) for pair in pairs]))
    application.exitQgis()
