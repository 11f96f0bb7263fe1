from heatloss.pricing import Tariff, yearly_loss


def price(make, operation, loss, day_c, confirmed):
    return Tariff.of(operation, None).repair([yearly_loss(make, operation, loss, day_c)], confirmed)
